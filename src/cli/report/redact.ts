/** Hides the password of any URL in a message. One that was not escaped may hold any character, an @ included. */
export function redact(text: string): string {
  return text.replace(/(:\/\/[^\s:/@]*:)\S*@/g, '$1***@').replace(/([?&]password=)[^\s&]*/gi, '$1***');
}

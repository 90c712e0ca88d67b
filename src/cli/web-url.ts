/** Reads text that a person gave as a URL. Returns the URL without its fragment, or what is wrong with it. */
export function readWebUrl(text: string): URL | string {
  if (!/^https?:\/\//i.test(text)) {
    if (/^[a-z][a-z\d+.-]*:\/\//i.test(text)) return 'only http and https are fetched';
    return /^(localhost|[\w-]+(\.[\w-]+)+)(:\d+)?(\/\S*)?$/.test(text)
      ? 'it needs http:// or https:// in front'
      : 'not a URL';
  }
  // The URL parser would drop a tab or a line break, or escape a space, and so glue two values into one address.
  if (/[\t\r\n]|\shttps?:\/\//i.test(text)) return 'more than one value';
  const url = URL.parse(text);
  if (!url) return 'not a URL';
  if (text.includes('#')) url.hash = '';
  return url;
}

/** A URL's channel: its host and port. On their default ports, http and https are one server and share a channel. */
export function channelOf(url: string | URL): string {
  return new URL(url).host;
}

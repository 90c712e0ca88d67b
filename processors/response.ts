/** By lower-case name. A header that came more than once is an array. */
export type ResponseHeaders = Record<string, string | string[] | undefined>;

/** What `http()` returns. */
export interface HttpResponse {
  /** The URL that the task asked for. */
  url: string;
  /** Where the redirects led. Absent if none was followed. */
  finalUrl?: string;
  /** The absolute target of a redirect that was not followed. */
  location?: string;
  status: number;
  headers: ResponseHeaders;
  /** The media type in lower case, without parameters; empty if unknown. */
  type: string;
  /** The size of the body after decompression. */
  bytes: number;
  /** Time on the network, without the waits for a start. */
  ms: number;
  /** A string for text, else a Buffer. Absent where `keepBody` said no. */
  body?: string | Buffer;
}

export function isResponse(value: unknown): value is HttpResponse {
  const response = value as Partial<HttpResponse> | null | undefined;
  return (
    typeof response?.url === 'string' &&
    typeof response.status === 'number' &&
    typeof response.type === 'string' &&
    response.headers instanceof Object
  );
}

/** The value of a header that should have come only once. */
export function single(value: string | string[] | undefined): string | undefined {
  return Array.isArray(value) ? value[0] : value;
}

export function mediaType(headers: ResponseHeaders): string {
  return (single(headers['content-type'])?.split(/[;,]/, 1)[0] ?? '').trim().toLowerCase();
}

export function isHtml(type: string): boolean {
  return type === 'text/html' || type === 'application/xhtml+xml';
}

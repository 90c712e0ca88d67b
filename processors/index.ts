export { type HttpSettings, http } from './http.ts';
export { type JsonResponse, json } from './json.ts';
export { type LinksResponse, type LinksSettings, links } from './links.ts';
export type { HttpResponse } from './response.ts';
export { type RobotsSettings, robots } from './robots.ts';

import { PermanentError, type Processor } from '../src/index.ts';
import { type HttpResponse, isResponse } from './response.ts';
import { settingsReader } from './settings.ts';

export interface JsonResponse<Value = unknown> extends HttpResponse {
  json: Value;
}

/** Adds the parsed body to a JSON response. It goes after `http()`. */
export function json(): Processor {
  const settingsOf = settingsReader('json', {}, {});
  return {
    name: 'json',
    func(task): JsonResponse | undefined {
      const response = task.result;
      if (!isResponse(response) || !/[/+]json$/.test(response.type) || !settingsOf(task)) return undefined;
      if (typeof response.body !== 'string' || response.body.trim() === '') return undefined;
      try {
        return { ...response, json: JSON.parse(response.body) };
      } catch (cause) {
        // An error page under the wrong type is still a result, and its status says more than a syntax error.
        if (response.status >= 300) return undefined;
        const message = `The response is not valid JSON: ${(cause as Error).message}`;
        throw Object.assign(new PermanentError(message, { cause }), { response });
      }
    },
  };
}

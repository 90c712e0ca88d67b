import type { View } from '../api.ts';
import type { Query } from '../route.ts';

export interface PageProps {
  query: Query;
  summary: View<'summary'>;
}

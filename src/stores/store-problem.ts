import type { Problem } from '../base/problems.js';
import type { StoreLink } from './store-link.js';

/** `unread`: this node has no records yet. `holds`: commits wait for the store. */
export function storeProblems({ failure, settings }: StoreLink, unread: boolean, holds: boolean): Problem[] {
  const { name, mode } = settings;
  if (failure === null && !(holds && mode === 'write-behind')) return [];
  const cause =
    failure === null
      ? `the store ${name} lags by its whole queue`
      : `cannot use the store ${name}: ${failure}`;
  const listed = (code: Problem['code'], outcome: string) => [
    { code, path: null, message: `${cause}; ${outcome}` },
  ];
  if (unread) return listed('commits-held', "it may hold the cluster's content, so this node waits for it");
  if (holds)
    return listed('commits-held', 'changes wait until it has caught up, or is taken out of the config');
  return listed('store-unavailable', 'it catches up when it is back');
}

import type { Replica } from '../repository/index/replica.js';
import type { Founding } from '../repository/index/revision.js';
import { sameContent } from '../repository/item.js';
import type { Ledger } from './ledger.js';
import type { Held } from './protocol.js';
import { newsIn, type Parcel } from './site-differences.js';

// A server built from last month's image, started while the rest of its site is down, founds a history
// of its own and speaks for the site. Its files must not overwrite production by way of another site.

const MOST_REMEMBERED = 8;

export function trust(ledger: Ledger, site: string, founding: Founding): void {
  const others = ledger.get(site, 'foundings')?.filter(({ id }) => id !== founding.id) ?? [];
  ledger.set(site, 'foundings', [...others.slice(1 - MOST_REMEMBERED), founding]);
}

export function isTrusted(ledger: Ledger, site: string, { id }: Founding): boolean {
  return ledger.get(site, 'foundings')?.some((known) => known.id === id) ?? false;
}

/** The first history that a site shows is trusted, as is one that it would give that up for, and one that another site filled. */
export function noteFounding(ledger: Ledger, site: string, founding: Founding): void {
  const earliest = ledger.get(site, 'foundings')?.every(({ time }) => founding.time < time) ?? true;
  if ((earliest || founding.bySite) && !isTrusted(ledger, site, founding)) trust(ledger, site, founding);
}

/** The deployments that an untrusted history would change here. */
export function heldFromStranger(parcels: readonly Parcel[], replica: Replica, site: string): Held[] {
  const reason = `${site} has started afresh with files that differ; "deploysync site push" at ${site} makes them count`;
  return parcels
    .filter((parcel) =>
      newsIn(parcel, replica.knowledge).some((item) => !sameContent(item, replica.get(item.relativePath))),
    )
    .map(({ deployment }) => ({ deployment, reason }));
}

import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { systemClock } from '../../src/base/clock.js';
import { CorrectedTime } from '../../src/cluster/membership/cluster-time.js';
import { namesOf } from '../../src/cluster/membership/foreign-nodes.js';
import { readLineage } from '../../src/cluster/membership/lineage.js';
import {
  precedenceOf,
  reasonOf,
  type Claimant,
  type Precedence,
} from '../../src/cluster/membership/precedence.js';
import { Roster } from '../../src/cluster/membership/roster.js';
import type { AnnouncedLineage } from '../../src/cluster/schemas.js';
import { causeOf, codeOf } from '../../src/base/errors.js';
import { Replica } from '../../src/repository/index/replica.js';
import type { Config } from '../config/check-config.js';
import { copyState } from '../visits/copy-state.js';
import type { Seen } from './call-on.js';
import { findingsOf, type Finding } from './finding.js';

const { note, problem } = findingsOf('peers');

/** Of a node whose agent is stopped. */
async function lineageOnDisk(config: Config): Promise<AnnouncedLineage | undefined> {
  if (!existsSync(join(config.stateDir, 'index.mdb'))) return undefined;
  const scratch = mkdtempSync(join(tmpdir(), 'deploysync-doctor-'));
  try {
    const state = await copyState(config, join(scratch, 'state'));
    try {
      const { database } = state;
      return readLineage({
        database,
        replica: new Replica(database, config.ignore),
        roster: new Roster(database, config.name),
        time: new CorrectedTime(systemClock, database),
      });
    } finally {
      await state.close();
    }
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

function findingOf(verdict: Precedence, who: string): Finding {
  const apart = `the history of ${who} was founded apart from this node's`;
  const why = reasonOf(verdict);
  const rehearse = 'run "deploysync agent --dry-run" to see what would change';
  if (verdict.prevails === 'theirs')
    return note(`${apart}, and replaces it when they meet, because ${why}`, rehearse);
  if (verdict.prevails === 'ours')
    return problem(
      `${apart}, and this node's replaces it when they meet, because ${why}`,
      `${rehearse}; to join as a new node instead, move this node's stateDir aside`,
    );
  return problem(
    `${apart}, and neither gives way, because ${why}`,
    'once they have met, run "deploysync adopt" on a node of the side that should give its history up',
  );
}

/** Foresees what becomes of histories that were founded apart. Agents of earlier releases do not tell theirs. */
export async function checkHistory(
  config: Config,
  immutable: boolean,
  own: Seen | undefined,
  fellows: readonly Seen[],
): Promise<Finding[]> {
  const others = fellows.filter(({ lineage }) => lineage?.history);
  if (others.length === 0) return [];
  let self: Claimant;
  try {
    const lineage = own ? own.lineage : await lineageOnDisk(config);
    self = { identity: own?.identity ?? { immutable }, announcement: { lineage, head: null } };
  } catch (error) {
    if (codeOf(error) === undefined) throw error;
    return [
      note(
        `this node's history was not compared with its peers': ${causeOf(error)}`,
        "run doctor as the agent's user",
      ),
    ];
  }
  const groups = new Map<string, { verdict: Precedence; nodes: Map<string, Seen> }>();
  for (const seen of others) {
    const { identity, lineage } = seen;
    const verdict = precedenceOf(self, { identity, announcement: { lineage, head: null }, connection: seen });
    if (!verdict) continue;
    const key = JSON.stringify([lineage?.history?.founding.id, verdict]);
    const nodes = groups.get(key)?.nodes ?? new Map<string, Seen>();
    groups.set(key, { verdict, nodes: nodes.set(identity.name, seen) });
  }
  return Array.from(groups.values(), ({ verdict, nodes }) =>
    findingOf(verdict, namesOf([...nodes.values()])),
  );
}

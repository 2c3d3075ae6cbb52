import { createHash } from 'node:crypto';
import { nodesWith } from '../../dist/src/release/evidence.js';
import { isSwitching } from '../../dist/src/release/turn-machine.js';
import { after, begin, movesOf, settle, wantedBy } from './model.js';

const isOut = ({ state }) => !['serving', 'returning'].includes(state.service) || isSwitching(state);

/** The rules that hold at every moment. */
function brokenRule({ nodes, sides, disturbed }, { servers, batchSize, maxFailures, canary }) {
  for (const { fate, progress } of sides) {
    const passes = nodesWith(progress, 'passed');
    const proven = passes.length > 0 || !/[gbs]/.test(servers);
    if (passes.some((name) => nodes.find((node) => node.name === name).server !== 'g'))
      return 'evidence: a node has passed whose check did not';
    if (fate === 'passed' && !proven) return 'no pass: it stands';
    if (fate === 'passed' && canary !== null && !progress.promoted) return 'canary: it stands unpromoted';
    if (disturbed) continue;
    if (fate === 'passed' && nodesWith(progress, 'failed').length > maxFailures) return 'failures: it stands';
    const serving = nodes.filter(({ holds, server }) => holds === 'new' && server === 'g');
    if (canary !== null && !progress.promoted && serving.length > canary) return 'canary: it has spread';
    if (!proven && batchSize === 1 && nodes.some(({ holds, server }) => holds === 'new' && server === 'u'))
      return 'no pass: a node with no check has it';
  }
  return null;
}

/** The rules that hold once nothing more has to happen. */
function brokenEnd({ nodes, sides: [side], disturbed }, { servers, maxFailures }) {
  const { fate, progress, state } = side;
  if (fate === 'open' && !state.pauses.some(({ awaits }) => awaits === 'promote'))
    return 'stuck: it never ends';
  if (progress.aborted !== null && fate !== 'undone') return 'abort: it stands';
  if (fate === 'passed' && nodes.filter(({ failed }) => failed).length > maxFailures)
    return 'failures: it stands';
  const good = servers.includes('g') && servers.replace(/[^b]/g, '').length <= maxFailures;
  if (good && !disturbed && progress.aborted === null && fate === 'undone')
    return 'sick judge: a good release fell';
  if (nodes.some((node) => node.holds !== wantedBy(node, side)))
    return 'diverged: a node holds another version';
  if (nodes.some((node) => !node.failing && isOut(node))) return 'restore: a healthy node stays out';
  return null;
}

/** Tries every order of events. Returns the number of states, and the first broken rule with the way to it. */
export function search(given) {
  let overdrawn = false;
  const setup = {
    maxFailures: 0,
    canary: null,
    faults: 0,
    ...given,
    /** A serving node has just left service. */
    left({ nodes }, { side }) {
      const out = nodes.filter((node) => node.up && node.side === side && isOut(node) && !node.failing);
      overdrawn ||= out.length > setup.batchSize;
    },
  };
  const digest = (key) => createHash('sha1').update(key).digest('latin1');
  const first = begin(setup);
  const seen = new Set([digest(settle(first, setup))]);
  for (const stack = [{ world: first }]; stack.length > 0;) {
    const here = stack.pop();
    const key = JSON.stringify(here.world);
    const fail = (rule, last = here) => {
      const way = [];
      for (let at = last; at.name; at = at.from) way.unshift(at.name);
      return { states: seen.size, broken: `${rule}, after: ${way.join(', ')}` };
    };
    let ended = true;
    for (const [name, inevitable, change] of movesOf(here.world, setup)) {
      const next = { world: after(here.world, change), name, from: here };
      const nextKey = settle(next.world, setup);
      if (overdrawn) return fail('budget: too many nodes are out', next);
      ended &&= !inevitable || nextKey === key;
      if (seen.size === seen.add(digest(nextKey)).size) continue;
      const rule = brokenRule(next.world, setup);
      if (rule) return fail(rule, next);
      stack.push(next);
    }
    const rule = ended && brokenEnd(here.world, setup);
    if (rule) return fail(rule);
  }
  return { states: seen.size, broken: null };
}

import { messageOf } from '../base/errors.js';
import type { ChangeKind } from '../repository/index/decision-log.js';
import type { Item } from '../repository/item.js';
import type { PolicyFlag, SynchronizationPolicyOptions } from './abstract-policy.js';
import { DefaultSynchronizationPolicy } from './default-policy.js';
import { ImmutableSynchronizationPolicy } from './immutable-policy.js';
import type { SynchronizationPolicy } from './synchronization-policy.js';

export interface Question {
  readonly occasion: 'join' | 'merge';
  readonly kind: ChangeKind;
  /** The other side's item or tombstone, with its `order`. */
  readonly offered: Item;
  readonly current: Item | null;
  readonly previous: Item | null;
  /** How a conflict was ruled, if not by which change is the later. */
  readonly ruling?: string;
}

export interface Answer {
  readonly accepted: boolean;
  readonly reason: string;
  /** Developer mode, a flag or immutability gave it, whatever the item. */
  readonly fixed?: boolean;
  /** The policy threw, or gave no boolean. */
  readonly failed?: boolean;
}

function call(
  policy: SynchronizationPolicy,
  { occasion, kind, offered, current, previous }: Question,
): unknown {
  const side = occasion === 'join' ? 'Join' : 'Merge';
  if (current === null)
    return side === 'Join'
      ? policy.acceptJoinAddition(offered, previous)
      : policy.acceptMergeAddition(offered);
  if (kind === 'removal') return policy[`accept${side}Removal`](current, offered);
  return policy[`accept${side}${kind === 'update' ? 'Update' : 'Reincarnation'}`](offered, current);
}

/** What history says of the offered item, in an operator's words. */
export function describeOrder({
  kind,
  offered,
  ruling,
}: Pick<Question, 'kind' | 'offered' | 'ruling'>): string {
  switch (offered.order) {
    case 'stale':
      return 'it is an untouched copy of something that the cluster removed';
    case 'foreign':
      return 'the node has no records (it is new, or its content directory was swapped, or it gave its history up), and the cluster already has or has removed this deployment';
    case 'unproven':
      return `the node has no records, and this was last modified on ${new Date(offered.timestamp).toISOString()}`;
    case 'concurrent':
      if (ruling !== undefined) return `both sides changed it, and ${ruling}`;
      if (kind === 'addition' && offered.winsConflict)
        return 'it was changed there since the cluster last held it';
      return `both sides changed it, and ${offered.winsConflict ? 'this change is the later' : "the cluster's change is no earlier"}`;
    default:
      if (kind === 'addition') return 'it is new or changed there';
      return kind === 'reincarnation'
        ? 'it was made after seeing the removal'
        : "it was made on top of the cluster's version";
  }
}

function reasonFor(
  policy: SynchronizationPolicy,
  question: Question,
  accepted: boolean,
): Omit<Answer, 'accepted'> {
  const fixed = (reason: string) => ({ reason, fixed: true });
  if (policy instanceof ImmutableSynchronizationPolicy) return fixed('the cluster is immutable');
  const { occasion, kind, offered } = question;
  const capital = (word: string) => word.charAt(0).toUpperCase() + word.slice(1);
  const flag = `allow${capital(occasion)}${capital(kind)}s` as PolicyFlag;
  // Read by shape: a user's module may extend another installed copy of our classes.
  const settings = policy as SynchronizationPolicyOptions;
  if (accepted && settings.developerMode === true) return fixed('developer mode accepts everything');
  if (settings[flag] === accepted) return fixed(`policy.${flag} is ${String(accepted)}`);
  const fact = describeOrder(question);
  if (policy.constructor !== DefaultSynchronizationPolicy) {
    // `export default class` names an anonymous class "default".
    const { name } = policy.constructor;
    return {
      reason: `${name === '' || name === 'default' ? 'your policy' : name} ${accepted ? 'accepted' : 'rejected'} it; ${fact}`,
    };
  }
  const age = offered.order === 'unproven' ? `, ${accepted ? 'within' : 'outside'} removalTrackingTime` : '';
  const cure = accepted || question.ruling !== undefined ? '' : `; policy.${flag}: true would accept it`;
  return { reason: fact + age + cure };
}

/** Throws unless a policy answered at once, with true or false. */
export function requireBoolean(answer: unknown): boolean {
  if (typeof answer === 'boolean') return answer;
  if (answer instanceof Promise) answer.catch(() => undefined);
  throw new Error(
    `it returned ${answer instanceof Promise ? 'a promise' : typeof answer}, not true or false`,
  );
}

/** Makes the one call that fits, and says why it answered as it did. A policy that fails has rejected. */
export function askPolicy(policy: SynchronizationPolicy, question: Question): Answer {
  try {
    // Copies, so that a policy cannot alter the records.
    const copies = { offered: { ...question.offered }, current: question.current && { ...question.current } };
    const accepted = requireBoolean(call(policy, { ...question, ...copies }));
    return { accepted, ...reasonFor(policy, question, accepted) };
  } catch (error) {
    return { accepted: false, reason: `the policy failed: ${messageOf(error).slice(0, 500)}`, failed: true };
  }
}

import type { Revision } from '../repository/index/revision.js';

/** What a revision changes in this node's content directory. */
export interface ServerChange {
  readonly revision: Pick<Revision, 'id' | 'number' | 'cause'>;
  readonly paths: readonly string[];
  /** The node is going back from a revision that failed. */
  readonly returning: boolean;
}

/** What is known of a change that neither the server nor a check has failed. */
export interface Assurance {
  /** A check has passed, or the server has said that it took the change. */
  readonly passed: boolean;
  /** The server cannot tell whether it took the change, so a check may have seen the old version. It ends in the cure. */
  readonly whyUnchecked?: string | undefined;
}

export interface RunningHook {
  readonly name: string;
  readonly pid: number;
}

/** The hooks and the health checks of the server beside this node. Each rejects with the reason for an operator. */
export interface AppServer {
  /** The commands that the node is waiting for. */
  readonly running?: ReadonlySet<RunningHook>;
  /** `preview` lends the directory that shows the staged content. Rejecting is a veto. */
  beforeApply(
    change: ServerChange,
    preview: (inspect: (directory: string) => Promise<void>) => Promise<void>,
  ): Promise<void>;
  /** Just before the paths change. */
  beforeSwitch(paths: readonly string[]): void;
  afterApply(change: ServerChange): Promise<void>;
  /** It has a hook that takes it out of a load balancer. */
  readonly drains: boolean;
  drain(change: ServerChange): Promise<void>;
  restore(change: ServerChange): Promise<void>;
  /** Runs a check once. */
  probe(check: string, change: ServerChange): Promise<void>;
  /** Resolves once the server has had its say, and the checks have passed. No old version answered the `fresh` ones. */
  awaitHealth(
    change: ServerChange,
    checks: { readonly all: readonly string[]; readonly fresh: readonly string[] },
    signal: AbortSignal,
  ): Promise<Assurance>;
  /** Stands in for `preview` where the change is in the content directory already. */
  readonly directory: string;
}

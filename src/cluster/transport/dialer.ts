import { codeOf, messageOf } from '../../base/errors.js';
import type { Link, Network } from './network.js';

interface Target {
  /** Who answered there last. */
  name?: string;
  busy: boolean;
  tried: boolean;
}

export interface DialerEvents {
  connected(name: string): boolean;
  /** Resolves to the name of the node that answered, or null, once the greeting is over. */
  greet(link: Link, address: string): Promise<string | null>;
  refused(address: string, reason: string): void;
  unreachable(address: string, reason: string): void;
  finished(): void;
}

/** Keeps dialing every address behind which no connected node is known to be. */
export class Dialer {
  readonly #targets = new Map<string, Target>();
  readonly #addresses = new Map<string, string>();

  constructor(
    private readonly network: Network,
    private readonly events: DialerEvents,
  ) {}

  /** Every address has had one attempt. */
  get triedAll(): boolean {
    return [...this.#targets.values()].every((target) => target.tried);
  }

  nameAt(address: string): string | undefined {
    return this.#targets.get(address)?.name;
  }

  /** Where that node answered last. */
  addressOf(name: string): string | undefined {
    return this.#addresses.get(name);
  }

  dial(address: string, expectedName?: string): void {
    const target = this.#targets.get(address) ?? { busy: false, tried: false };
    const name = expectedName ?? target.name;
    if (target.busy || (name !== undefined && this.events.connected(name))) return;
    this.#targets.set(address, target);
    target.busy = true;
    void this.#attempt(address, target);
  }

  async #attempt(address: string, target: Target): Promise<void> {
    try {
      const name = await this.events.greet(await this.network.dial(address), address);
      if (name !== null) this.#addresses.set((target.name = name), address);
    } catch (error) {
      if (codeOf(error) === 'wrong-secret') this.events.refused(address, messageOf(error));
      else if (!target.tried) this.events.unreachable(address, codeOf(error) ?? messageOf(error));
    }
    target.busy = false;
    target.tried = true;
    this.events.finished();
  }
}

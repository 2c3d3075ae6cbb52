export interface Message {
  readonly head: unknown;
  /** A list of any length; the link sends it in pages. */
  readonly rows?: readonly unknown[];
  /** Sending gives them up: a borrowed buffer goes back to its pool. */
  readonly bytes?: Buffer;
  /** Gives the head to send in its place if it passes the limits of a message. Without this the link fails. */
  readonly ifTooLarge?: (cause: string) => unknown;
}

export interface LinkListener {
  message(message: Message): void;
  /** Anything arrived, even part of a message. */
  activity(): void;
  closed(reason: string): void;
}

/** An authenticated connection to another agent. Messages without many rows keep their order. */
export interface Link {
  readonly remoteHost: string;
  listen(listener: LinkListener): void;
  send(message: Message): void;
  close(): void;
}

export interface Network {
  /** Rejects with code `wrong-secret` if something answered but did not prove the secret. */
  dial(address: string): Promise<Link>;
  accept(onLink: (link: Link) => void, onRefused: (host: string, reason: string) => void): void;
}

export function splitAddress(address: string): { host: string; port: number } {
  const colon = address.lastIndexOf(':');
  return { host: address.slice(0, colon).replace(/^\[|\]$/g, ''), port: Number(address.slice(colon + 1)) };
}

export function joinAddress(host: string, port: number): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** A bind to it listens on every interface. */
export const isWildcard = (host: string): boolean => host === '0.0.0.0' || host === '::';

/** Where this machine reaches a port that is bound to `address`. */
export const overLoopback = (address: string): string =>
  address.replace(/^(?:0\.0\.0\.0|\[::\]):/, '127.0.0.1:');

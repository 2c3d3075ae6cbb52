export function serveGrid(_parts: object): void {}

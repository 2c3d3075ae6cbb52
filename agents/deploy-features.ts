import { join } from 'node:path';
import { runExpiries, type ExpiryParts } from '../src/deploy/expire.js';
import { OrderDesk, type OrderDeskParts } from '../src/deploy/order-desk.js';
import { Past } from '../src/deploy/past.js';
import type { GitSourceParts } from '../src/git/git-source.js';
import type { StoreKeeper } from '../src/stores/store-keeper.js';
import type { Config } from './config/check-config.js';

type NodeParts = Omit<OrderDeskParts, 'past' | 'failureTimeoutMs'> &
  ExpiryParts &
  GitSourceParts & { archive?: StoreKeeper };

/** Resolves to the function that plugs orders, expiry and the git source into a node. simple-git is loaded only if it is used. */
export async function loadDeployFeatures({ git, stateDir, failureTimeout }: Config) {
  const gitModule = git && (await import('../src/git/git-source.js'));
  return (parts: NodeParts) => {
    const { archive } = parts;
    const past = new Past({ ...parts, recall: archive && (() => archive.recall()) });
    const desk = new OrderDesk({ ...parts, past, failureTimeoutMs: failureTimeout });
    runExpiries(parts);
    const source = gitModule && new gitModule.GitSource({ ...git, directory: join(stateDir, 'git') }, parts);
    return { past, desk, stop: async () => source?.stop() };
  };
}

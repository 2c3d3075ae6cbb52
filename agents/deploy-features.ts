import { join } from 'node:path';
import { runExpiries, type ExpiryParts } from '../src/deploy/expire.js';
import { DeployService, type DeployServiceParts } from '../src/deploy/deploy-service.js';
import { Inheritance, type InheritanceParts } from '../src/deploy/inheritance.js';
import { Past } from '../src/deploy/past.js';
import type { GitSourceParts } from '../src/git/git-source.js';
import type { StoreKeeper } from '../src/stores/store-keeper.js';
import type { Config } from './config/check-config.js';

type NodeParts = Omit<DeployServiceParts, 'past' | 'failureTimeoutMs'> &
  ExpiryParts &
  InheritanceParts &
  GitSourceParts & { backingStores?: StoreKeeper };

/** Resolves to the function that plugs orders, expiry and the git source into a node. simple-git is loaded only if it is used. */
export async function loadDeployFeatures({ git, stateDir, failureTimeout, history }: Config) {
  const gitModule = git && (await import('../src/git/git-source.js'));
  return (parts: NodeParts) => {
    const { backingStores } = parts;
    const past = new Past({ ...parts, recall: backingStores && (() => backingStores.recall()) });
    const deploys = new DeployService({ ...parts, past, failureTimeoutMs: failureTimeout });
    runExpiries(parts);
    const inheritance = new Inheritance(parts, history);
    const source = gitModule && new gitModule.GitSource({ ...git, directory: join(stateDir, 'git') }, parts);
    const stop = async () => {
      inheritance.stop();
      await source?.stop();
    };
    return { past, deploys, stop };
  };
}

import { createServer } from 'node:net';
import type { Guests } from '../../src/cluster/membership/guests.js';
import { overLoopback, splitAddress } from '../../src/cluster/transport/network.js';
import { codeOf, messageOf } from '../../src/base/errors.js';
import { samePatterns } from '../../src/repository/ignore-rules.js';
import { refuseIfLocked } from '../../src/repository/state-lock.js';
import { counted } from '../cli/output.js';
import { isInside, type Config } from '../config/check-config.js';
import { listen } from '../listen.js';
import { describeSettings } from '../settings.js';
import { sameSecrets } from '../visits/about.js';
import { whyNoVisit } from '../visits/visiting.js';
import { callOn, type Seen } from './call-on.js';
import { findingsOf, type Finding } from './finding.js';

const { ok, note, problem, refusal } = findingsOf('ports');

/** Binds the ports for an instant, all at once, as the agent would. */
async function tryPorts(config: Config, keys: readonly ('listen' | 'http')[]): Promise<Finding[]> {
  const servers = keys.map((key) => ({ key, server: createServer((socket) => socket.destroy()) }));
  const findings = [];
  for (const { key, server } of servers) {
    findings.push(
      await listen(server, config[key], `"${key}"`).then(
        () => ok(`${key}: ${config[key]} is free`),
        (error: unknown) => refusal(messageOf(error)),
      ),
    );
  }
  await Promise.all(servers.map(({ server }) => new Promise((closed) => server.close(closed))));
  return findings;
}

function* compareWithConfig(config: Config, own: Seen): Generator<Finding> {
  const found = findingsOf('config');
  const { name, site, policy, ignore, sharedPaths = [] } = own.identity;
  const differing = Object.entries({
    name: name === config.name,
    cluster: own.cluster === config.cluster,
    http: own.http === config.http,
    site: site === (config.site?.name ?? null),
    policy: policy === describeSettings(config),
    ignore: samePatterns(ignore, config.ignore),
    sharedPaths: samePatterns(sharedPaths, config.sharedPaths),
  }).flatMap(([key, same]) => (same ? [] : key));
  if (differing.length > 0)
    yield found.note(
      `the running agent was started with other settings: ${differing.join(', ')}`,
      'restart it',
    );
  if (!sameSecrets(own.secrets, config.secrets)) {
    yield found.note(
      'the running agent has not taken up these secrets',
      'it does so within 2 s of a change, if its user can read the file',
    );
  }
  if (own.problems > 0)
    yield found.note(
      `the running agent lists ${counted(own.problems, 'problem')}`,
      'see "deploysync status"',
    );
}

/** A port that is taken is fine if this config's own agent has it. `own` is that agent, if it runs. */
export async function checkOwnAgent(
  config: Config,
  guests: Guests,
): Promise<{ own?: Seen; findings: Finding[] }> {
  const locked = await refuseIfLocked(config.stateDir, config.dir).then(
    () => null,
    (error: unknown) => (codeOf(error) === 'in-use' ? messageOf(error) : null),
  );
  if (locked === null) return { findings: await tryPorts(config, ['listen', 'http']) };
  if (splitAddress(config.listen).port === 0)
    return {
      findings: [note('the agent is running on a port that the system chose', 'give "listen" a port')],
    };
  let own;
  try {
    own = await callOn(guests, overLoopback(config.listen));
  } catch (error) {
    const message = `an agent has these directories, but cannot be asked at ${config.listen}: ${whyNoVisit(error).split(';')[0] ?? ''}`;
    return {
      findings: [
        problem(message, 'restart it if "listen" or the secret has changed; stop it if it is another'),
      ],
    };
  }
  if (!isInside(own.stateDir, config.stateDir)) return { findings: [refusal(locked)] };
  const findings = [
    ok(`listen: ${config.listen} is held by this node's running agent`),
    ...(own.http === config.http
      ? [ok(`http: ${config.http} is held by it too`)]
      : splitAddress(own.http).port === splitAddress(config.http).port
        ? []
        : await tryPorts(config, ['http'])),
    ...compareWithConfig(config, own),
  ];
  return { own, findings };
}

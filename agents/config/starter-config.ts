import { stringify } from 'yaml';

export interface Choices {
  readonly dir: string;
  readonly secretFile: string;
  readonly listen: string;
  readonly peers: readonly string[];
  readonly name?: string;
  readonly cluster?: string;
  readonly stateDir?: string;
  readonly advertise?: string;
  readonly http?: string;
  readonly server?: string;
  readonly owner?: string;
}

const scalar = (text: string) =>
  /^[\w./-][\w./:-]*$/.test(text) ? stringify(text).trim() : JSON.stringify(text);

/** With no value, the example is written as a comment. */
const key = (name: string, value: string | undefined, example = '') =>
  value === undefined ? `#${name}: ${example}` : `${name}: ${scalar(value)}`;

/** The text of a new config file. A line that starts with "#" and no space is a key to switch on. */
export function starterConfig(choices: Choices, schemaUrl: string): string {
  const { dir, secretFile, listen, peers, name, cluster, stateDir, advertise, http, server, owner } = choices;
  return `# yaml-language-server: $schema=${schemaUrl}
# One node of a deploysync cluster. Relative paths start at this file.
# "deploysync doctor --config FILE" checks it, and docs/config.md has every key.

# The directory that is kept identical on every node.
${key('dir', dir)}
# The index, history and kept files: outside dir, on the same filesystem. Default: beside dir.
${key('stateDir', stateDir, './state')}

# Whoever holds the secret can change the content. Every node has the same.
${key('secretFile', secretFile)}

# Unique in the cluster. Default: the host name.
${key('name', name, 'web-1')}
# Agents of another cluster are refused.
${key('cluster', cluster, 'default')}

# The port for other agents, and where they find it if that differs, as behind NAT.
${key('listen', listen)}
${key('advertise', advertise, 'web-1:7420')}
# Other nodes, as HOST:PORT. One live member is enough, and this node may be listed too.
peers: [${peers.map((peer) => JSON.stringify(peer)).join(', ')}]

# The port for the CLI, the status page and the API. Off loopback, reads need the token too.
${key('http', http, '127.0.0.1:7421')}
#https: { certFile: ./cert.pem, keyFile: ./key.pem }

# tomcat, wildfly, jetty or nginx. What that server writes in dir then stays on its node.
${key('server', server, 'tomcat')}
# Whom the files belong to, if the agent runs as root.
${key('owner', owner, 'tomcat')}
# Paths that stay on their node, in gitignore syntax. Every node has the same.
#ignore: ['*.log']
# Uploads, which any node may write and no deploy or rollback touches. Every node has the same.
#sharedPaths: ['site/uploads/']

# Release to one node at a time, and roll back if the server does not answer.
#healthCheck: { url: 'http://127.0.0.1:8080/', timeout: 60s }
# For its turn a node answers 503 at /in-service; drainTime lets a load balancer notice.
#rollout: { batchSize: 1, drainTime: 5s }
`;
}

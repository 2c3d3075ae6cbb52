import { Client, type ClientOptions } from './client.js';
import { counted, printJson, printLine } from './output.js';

type Held = { node: string; deployments: string[] }[];

export async function ruleOnHeld(ruling: 'approve' | 'reject', options: ClientOptions): Promise<void> {
  const body = await (
    await Client.from(options)
  ).json<{ approved?: Held; rejected?: Held }>('POST', `/${ruling}`);
  if (options.json) return printJson(body);
  for (const { node, deployments } of body.approved ?? body.rejected ?? []) {
    const what = counted(deployments.length, 'deployment');
    printLine(
      `${ruling === 'approve' ? `Removing ${what} everywhere, as on` : `Putting ${what} back on`} ${node}: ${deployments.join(', ')}`,
    );
  }
}

export async function retire(name: string, options: ClientOptions): Promise<void> {
  const body = await (await Client.from(options)).json('DELETE', `/members/${encodeURIComponent(name)}`);
  if (options.json) printJson(body);
  else printLine(`Retired ${name}. If it starts again, it is a member again.`);
}

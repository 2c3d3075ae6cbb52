import { codeOf, messageOf } from '../../src/base/errors.js';
import { checkConfig } from '../config/check-config.js';
import { readConfig, splitList } from '../config/read-config.js';
import type { AgentConfig } from '../config/schema.js';
import { examine } from '../doctor/examine.js';
import { findingsOf } from '../doctor/finding.js';
import { counted, printJson, printLine } from './output.js';
import type { AgentFlags } from './run-agent.js';

export type DoctorOptions = AgentFlags & { readonly json?: boolean };

export async function doctor({
  config: file,
  json,
  peers,
  policy,
  developerMode,
  ...rest
}: DoctorOptions): Promise<void> {
  const flags = {
    ...rest,
    peers: peers === undefined ? undefined : splitList(peers),
    policy: { type: policy, developerMode },
  };
  let findings;
  try {
    const config = checkConfig((await readConfig(file, flags, process.env)) as AgentConfig);
    findings = await examine(config, process.env);
  } catch (error) {
    if (json && codeOf(error) === 'config')
      printJson({ ok: false, findings: [findingsOf('config').refusal(messageOf(error))] });
    throw error;
  }
  const problems = findings.filter(({ level }) => level === 'problem').length;
  if (problems > 0) process.exitCode = 1;
  if (json) return printJson({ ok: problems === 0, findings });
  for (const { level, check, message, cure } of findings) {
    printLine(`${(level === 'problem' ? 'PROBLEM' : level).padEnd(8)} ${check.padEnd(12)} ${message}`);
    if (cure !== null) printLine(`${''.padEnd(21)} cure: ${cure}`);
  }
  printLine('');
  printLine(problems === 0 ? 'Nothing is wrong.' : `${counted(problems, 'problem')} found.`);
}

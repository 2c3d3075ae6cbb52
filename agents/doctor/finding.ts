export type Check =
  | 'config'
  | 'permissions'
  | 'server'
  | 'staging'
  | 'space'
  | 'watches'
  | 'ports'
  | 'certificate'
  | 'peers'
  | 'clocks'
  | 'etcd'
  | 'stores'
  | 'git';

/** The outcome of one look. A `note` is worth knowing, and only a `problem` fails the examination. */
export interface Finding {
  readonly check: Check;
  readonly level: 'ok' | 'note' | 'problem';
  readonly message: string;
  readonly cure: string | null;
}

export function findingsOf(check: Check) {
  return {
    ok: (message: string): Finding => ({ check, level: 'ok', message, cure: null }),
    note: (message: string, cure: string): Finding => ({ check, level: 'note', message, cure }),
    problem: (message: string, cure: string): Finding => ({ check, level: 'problem', message, cure }),
    /** From one of the agent's own errors, which end in their cure. */
    refusal: (text: string): Finding => {
      const [, message = text, cure = 'mend the file, or the key that names it'] =
        /^(.*); (.*)$/s.exec(text) ?? [];
      return { check, level: 'problem', message, cure };
    },
  };
}

import { unescape } from 'node:querystring';

export const REMOTE = 'source';

const ANSWER = `!f() { [ "$1" != get ] || printf 'username=%s\\npassword=%s\\n' "$SOURCE_USER" "$SOURCE_PASSWORD"; }; f`;

const WITH_USER = /^(https?:\/\/)([^/:]*)(?::([^/]*))?@([^/@]*)(.*)$/is;

/**
 * How git learns the user and password of an HTTP URL. Left in the URL, they would be on the command
 * line of git's helper, for `ps` to show.
 * - `url`: both are the URL's, and an absent password is empty, as for a token in the user's place.
 * - `helpers`: the user is the URL's, and git asks its own helpers for the password.
 * - `untouched`: git gets the URL as it is.
 */
export type Login = 'url' | 'helpers' | 'untouched';

/** The logins to try, in order. `settings` lists git's config, which may name the URL by its user. */
export async function loginsFor(url: string, settings: () => Promise<string>): Promise<Login[]> {
  const [, scheme, user = '', password] = WITH_USER.exec(url) ?? [];
  if (scheme === undefined) return ['untouched'];
  if (password !== undefined) return ['url'];
  return (await settings()).includes(`://${user}@`) ? ['untouched'] : ['helpers', 'url'];
}

export const isLoginRefused = (message: string): boolean =>
  /could not read (?:Username|Password)|Authentication failed|returned error: 40[13]|repository .* not found|credentials for .* not found|Authorization error|Authentication required/.test(
    message,
  );

/** The variables that make the URL git's remote. It is no argument, so it cannot pass for an option. */
export function remoteEnvironment(
  url: string,
  login: Login,
  inherited: NodeJS.ProcessEnv,
): NodeJS.ProcessEnv {
  const [, scheme = '', user = '', password = '', host = '', rest = ''] = WITH_USER.exec(url) ?? [];
  const [remote, credential] = [`remote.${REMOTE}.url`, `credential.${scheme}${host}`];
  const settings = {
    untouched: [[remote, url]],
    helpers: [
      [remote, scheme + host + rest],
      [`${credential}.username`, unescape(user)],
    ],
    // The empty value drops the user's own helpers, which would store the password.
    url: [
      [remote, scheme + host + rest],
      [`${credential}.helper`, ''],
      [`${credential}.helper`, ANSWER],
    ],
  }[login];
  const first = Number(inherited.GIT_CONFIG_COUNT ?? 0);
  const variables: NodeJS.ProcessEnv = {
    GIT_TERMINAL_PROMPT: '0',
    GIT_CONFIG_COUNT: String(first + settings.length),
    SOURCE_USER: unescape(user),
    SOURCE_PASSWORD: unescape(password),
  };
  for (const [index, [key, value]] of settings.entries()) {
    variables[`GIT_CONFIG_KEY_${first + index}`] = key;
    variables[`GIT_CONFIG_VALUE_${first + index}`] = value;
  }
  return variables;
}

/** Takes a URL's user, password and query out of a text, in any form that git or the remote may print them in. */
export function withoutCredentials(text: string, url: string): string {
  const [, userinfo = '', query = ''] =
    /^(?:[\w+.-]+::)?[a-z][\w+.-]*:\/\/(?:(.*)@)?[^?]*(?:\?(.*))?$/is.exec(url) ?? [];
  const parts = [
    userinfo,
    query,
    ...userinfo.split(/[:/@]/),
    ...query.split('&').map((pair) => pair.split('=')[1] ?? ''),
  ];
  return [...parts, ...parts.map((part) => unescape(part))]
    .filter((secret) => secret.length > 3)
    .sort((a, b) => b.length - a.length)
    .reduce((safe, secret) => safe.replaceAll(secret, '***'), text.replace(/(:\/\/)[^\s/]*@/g, '$1'));
}

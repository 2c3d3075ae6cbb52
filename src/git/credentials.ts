import { unescape } from 'node:querystring';

export const REMOTE = 'source';

const ANSWER = `!f() { [ "$1" != get ] || printf 'username=%s\\npassword=%s\\n' "$SOURCE_USER" "$SOURCE_PASSWORD"; }; f`;

/**
 * The variables that make the URL git's remote. It is no argument, so it cannot pass for an option. A
 * password is split off, as git would put it on the command line of its helper, for `ps` to show.
 */
export function remoteEnvironment(url: string, inherited: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const [, scheme, user = '', password = '', host = '', rest = ''] =
    /^(https?:\/\/)([^/:]*)(?::([^/]*))?@([^/@]*)(.*)$/is.exec(url) ?? [];
  const helper = `credential.${scheme ?? ''}${host}.helper`;
  const settings =
    scheme === undefined
      ? [[`remote.${REMOTE}.url`, url]]
      : // The empty value drops the user's own helpers, which would store the password.
        [
          [`remote.${REMOTE}.url`, scheme + host + rest],
          [helper, ''],
          [helper, ANSWER],
        ];
  const first = Number(inherited.GIT_CONFIG_COUNT ?? 0);
  const variables: NodeJS.ProcessEnv = {
    GIT_TERMINAL_PROMPT: '0',
    GIT_ALLOW_PROTOCOL: 'file:git:http:https:ssh',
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
  const [, userinfo = '', query = ''] = /^[a-z][\w+.-]*:\/\/(?:(.*)@)?[^?]*(?:\?(.*))?$/is.exec(url) ?? [];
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

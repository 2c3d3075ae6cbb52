import { DeploysyncError } from '../base/errors.js';

const WITH_SCHEME = /^((?:https?|ssh|git|git\+ssh|ssh\+git):\/\/[^/]+)(.*)$/is;
const SCP_LIKE = /^((?:[^/:[]*\[[^/\]]+\]|[^/:]+):)(?!:|\/\/)(.*)$/s;
const BY_HELPER = /^(?!file:\/\/)[\w+.-]+:(?::|\/\/)/;
const HTTP = /^(https?:\/\/)([^/]*@)?([^/@]+)(.*)$/is;

/** The part of a URL that names the server, and its path. A path on this machine has no server. */
function split(url: string): [server: string, path: string] {
  const [, server = '', path = url] = WITH_SCHEME.exec(url) ?? SCP_LIKE.exec(url) ?? [];
  return [server, path];
}

function relativeTo(parent: string, given: string): string {
  const [prefix] = /^file:\/\/|^[\w+.-]+::(?:[\w+.-]+:\/\/[^/]*)?|^[\w+.-]+:\/\/[^/]*/.exec(parent) ?? [];
  const [server, path] = prefix === undefined ? split(parent) : [prefix, parent.slice(prefix.length)];
  const names = path.replace(/\/+$/, '').split('/');
  for (const name of given.split('/')) {
    if (name !== '..') names.push(...(name === '.' || name === '' ? [] : [name]));
    else if (!names.pop())
      throw new DeploysyncError('git', 'its relative URL climbs above the root; mend it in .gitmodules');
  }
  return server + names.join('/');
}

/**
 * Where to fetch a submodule from. The credentials in its parent's URL go only to the same server, and
 * a repository from the network cannot have one of this machine's deployed.
 */
export function submoduleUrl(parent: string, given: string): string {
  if (/^-|\p{Cc}|%0[ad]/iu.test(given))
    throw new DeploysyncError('git', 'its URL is malformed; mend it in .gitmodules');
  if (/^\.\.?\//.test(given)) return relativeTo(parent, given);
  const hasServer = (url: string) => split(url)[0] !== '';
  if (!hasServer(given) && (hasServer(parent) || BY_HELPER.test(parent) || !/^(?:file:\/\/)?\//.test(given)))
    throw new DeploysyncError(
      'git',
      'its URL must be relative, or use https, http, ssh or git; mend it in .gitmodules',
    );
  const [, scheme = '', user, host = '', path = ''] = HTTP.exec(given) ?? [];
  const [, parentScheme, parentUser = '', parentHost] = HTTP.exec(parent) ?? [];
  return user === undefined && scheme === parentScheme && host === parentHost
    ? scheme + parentUser + host + path
    : given;
}

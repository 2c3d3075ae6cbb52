const METADATA = /(?:^|\/)(?:\.git|\.hg|\.svn|\.bzr|\.jj|_darcs|CVS)(?:\/|$)/;

/** Version-control metadata, which even `git status` rewrites. It travels, but is no part of a release. */
export const isBookkeeping = (path: string): boolean => METADATA.test(path);

/** The directory that holds the `.git` or the like that a path lies in; empty for the content directory. */
export const checkoutOf = (path: string): string => path.slice(0, METADATA.exec(path)?.index);

const METADATA = /(?:^|\/)(?:\.git|\.hg|\.svn|\.bzr|\.jj|_darcs|CVS)(?:\/|$)/;

/** Version-control metadata, which even `git status` rewrites. It travels, but is no part of a release. */
export const isBookkeeping = (path: string): boolean => METADATA.test(path);

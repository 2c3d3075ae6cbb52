import { accessSync, constants, existsSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { causeOf, DeploysyncError } from '../../src/base/errors.js';
import { refuseForeignState } from '../../src/repository/state-directory.js';
import { counted, shellWord } from '../cli/output.js';
import type { Config } from '../config/check-config.js';
import { findingsOf, type Finding } from './finding.js';
import { nearestExisting, type ContentSurvey } from './survey-content.js';

const { ok, note, problem, refusal } = findingsOf('permissions');
const uid = process.getuid?.() ?? 0;

function checkDirectory(key: string, path: string): Finding {
  const existing = nearestExisting(path);
  try {
    accessSync(existing, constants.W_OK | constants.X_OK | (existing === path ? constants.R_OK : 0));
  } catch (error) {
    const cure = `as root: mkdir -p ${shellWord(path)} && chown -R ${uid} ${shellWord(path)}`;
    return problem(
      `${key}: user ${uid} cannot ${existing === path ? 'write to' : 'make'} ${path}: ${causeOf(error)}`,
      /read-only/.test(causeOf(error)) ? `mount it for writing, or set another ${key}` : cure,
    );
  }
  return ok(`${key}: ${path} ${existing === path ? 'is writable' : 'can be made'}`);
}

function* checkState({ stateDir }: Config): Generator<Finding> {
  const access = checkDirectory('stateDir', stateDir);
  yield access;
  if (access.level !== 'ok' || !existsSync(stateDir)) return;
  try {
    refuseForeignState(stateDir);
    for (const name of readdirSync(stateDir).filter((entry) => entry !== 'lost+found'))
      accessSync(join(stateDir, name), constants.R_OK | constants.W_OK);
  } catch (error) {
    yield error instanceof DeploysyncError
      ? refusal(error.message)
      : problem(
          `stateDir: cannot use what is in it: ${causeOf(error)}`,
          `as root: chown -R ${uid} ${shellWord(stateDir)}`,
        );
  }
  const owner = statSync(stateDir).uid;
  if (owner === uid) return;
  const message = `stateDir belongs to user ${owner}, and these checks are for user ${uid}`;
  yield (uid === 0 ? note : problem)(message, "run doctor as the agent's user, who must own it");
}

/** A directory above the file may keep others out, whatever its own mode says. */
function othersReach(path: string): boolean {
  const parent = dirname(path);
  return parent === path || ((statSync(parent).mode & 0o011) !== 0 && othersReach(parent));
}

function checkPrivate(key: string, file: string): Finding[] {
  if (!existsSync(file)) return [];
  const stats = statSync(file);
  if (!stats.isFile()) return [];
  const found = `${key}: ${file} has mode ${(stats.mode & 0o777).toString(8).padStart(4, '0')}`;
  if ((stats.mode & 0o026) === 0) return [ok(found)];
  const cure = `chmod go-w,o-r ${shellWord(file)}`;
  return othersReach(realpathSync(file))
    ? [problem(`${found}, so other users can ${stats.mode & 0o022 ? 'change' : 'read'} it`, cure)]
    : [note(`${found}; only the directories above it keep other users out`, cure)];
}

function* checkOwner({ dir, fileOwner, server }: Config): Generator<Finding> {
  const stats = existsSync(dir) ? statSync(dir) : undefined;
  if (!stats) return;
  if (!fileOwner) {
    if (uid === 0 && stats.uid !== 0) {
      yield note(
        `dir belongs to user ${stats.uid}, and what the agent writes there will belong to root`,
        'set "owner" to the app server\'s user',
      );
    }
    return;
  }
  if (fileOwner.uid <= 0) return;
  const bits = stats.mode >> (stats.uid === fileOwner.uid ? 6 : stats.gid === fileOwner.gid ? 3 : 0);
  // Tomcat unpacks WARs there, and WildFly writes its markers.
  const [needed, verb] = server === 'tomcat' || server === 'wildfly' ? [7, 'write to'] : [1, 'enter'];
  // Its other groups, or an ACL, may still let it in.
  const sure = stats.uid === fileOwner.uid || ((stats.mode >> 3) & needed) !== needed;
  yield (bits & needed) === needed
    ? ok(`owner: user ${fileOwner.uid} can ${verb} dir`)
    : (sure ? problem : note)(
        `owner: user ${fileOwner.uid} ${sure ? 'cannot' : 'may be unable to'} ${verb} ${dir}`,
        `chown ${fileOwner.uid} ${shellWord(dir)} && chmod u+rwx ${shellWord(dir)}`,
      );
}

export function* checkPermissions(config: Config, { barred }: ContentSurvey): Generator<Finding> {
  yield checkDirectory('dir', config.dir);
  if (barred[0] !== undefined) {
    yield problem(
      `dir: user ${uid} cannot read or replace ${barred[0]}${barred.length > 1 ? ` and ${counted(barred.length - 1, 'other path')}` : ''}`,
      `as root: chown -R ${uid} ${shellWord(config.dir)} && chmod -R u+rX ${shellWord(config.dir)}; or list it under "ignore"`,
    );
  }
  yield* checkOwner(config);
  yield* checkState(config);
  if (config.secretFile) yield* checkPrivate('secretFile', config.secretFile);
  if (config.https) yield* checkPrivate('https.keyFile', config.https.keyFile);
}

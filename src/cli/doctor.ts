import { accessSync, constants, existsSync, statfsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Command } from 'commander';
import { systemTime } from '../agent/clock.js';
import { codeOf, messageOf } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import { connect } from '../daemon/remote.js';
import { nodeFolder } from '../node/folder.js';
import { readKeyFile } from '../node/key-file.js';
import type { NodeStatus } from '../node/types.js';
import { Database } from '../store/database.js';
import { openSqlite } from '../store/sqlite.js';
import { TrustList } from '../trust/trust-list.js';
import { bluetoothFindings } from './doctor-bluetooth.js';
import { type Finding, fine, problem, warning } from './finding.js';
import { type Plan, planOf, type RunFlags } from './plan.js';
import { show, table } from './terminal.js';

const LOW_DISK = 64 << 20;

function clockFinding(status: NodeStatus | undefined): Finding {
  if (status?.clockTrusted ?? systemTime.synchronised()) return fine('clock', 'it is synchronised');
  return warning(
    'clock',
    'it is not synchronised, so bundles carry their age and no creation time',
    'sudo timedatectl set-ntp true',
  );
}

async function storeFinding(dir: string, status: NodeStatus | undefined): Promise<Finding> {
  let existing = dir;
  while (!existsSync(existing)) existing = dirname(existing);
  const { bavail, bsize } = statfsSync(existing);
  if (bavail * bsize < LOW_DISK)
    return problem(
      'store',
      `only ${formatSize(bavail * bsize)} of its disk is free`,
      `du -xh ${existing} | sort -h | tail`,
    );
  if (status) {
    const found = `${status.stored} bundles, ${formatSize(status.storedBytes)} of ${formatSize(status.quota)}`;
    return status.storedBytes > status.quota * 0.9 ? warning('store', found, 'bpble bundles') : fine('store', found);
  }
  try {
    accessSync(existing, constants.W_OK);
  } catch {
    return problem('store', `this user cannot write to ${existing}`, 'bpble run --dir ~/bpble');
  }
  try {
    openSqlite(':memory:').close();
    if (!existsSync(join(dir, 'store.db'))) return fine('store', `it will be made in ${dir}`);
    const db = new Database(dir);
    const verdict = db.get<{ quick_check: string }>('PRAGMA quick_check(1)')?.quick_check;
    await db.close();
    if (verdict !== 'ok') throw new Error(`it is damaged: ${verdict}`);
    return fine('store', `${db.path} is sound`);
  } catch (error) {
    if (codeOf(error) === 'STORE_LOCKED') return fine('store', 'a program has it open');
    if (codeOf(error) === 'NO_SQLITE')
      return problem('store', ...(messageOf(error).split('; run: ') as [string, string]));
    return problem(
      'store',
      messageOf(error),
      codeOf(error) === 'STORE_TOO_NEW'
        ? 'git pull && npm ci && npm link'
        : `mv ${dir}/store.db ${dir}/store.db.damaged`,
    );
  }
}

async function securityFindings(
  dir: string,
  plan: Plan | undefined,
  trusted: unknown[] | undefined,
): Promise<Finding[]> {
  const findings: Finding[] = [];
  const keys = plan?.options.keys ?? [join(dir, 'keys.toml')].find(existsSync);
  try {
    const { length } = trusted ?? new TrustList(dir).list();
    findings.push(
      length > 0 ? fine('trust', `${length} trusted`) : warning('trust', 'no peer is trusted', 'bpble pair'),
    );
    // A running daemon has read its keys, which may be closed to this user.
    if (keys === undefined || trusted) return findings;
    const log = {
      debug() {},
      info() {},
      warn: () => findings.push(warning('keys', `every user can read ${keys}`, `chmod o-r ${keys}`)),
    };
    findings.push(fine('keys', `${readKeyFile(keys, log).length} rules in ${keys}`));
  } catch (error) {
    const [check, path] = findings.length > 0 ? ['keys', keys] : ['trust', join(dir, 'trusted')];
    findings.push(problem(check, messageOf(error), `\${EDITOR:-nano} ${path}`));
  }
  return findings;
}

export async function doctor(flags: RunFlags, command: Command): Promise<void> {
  const findings: Finding[] = [];
  const plan = await planOf(flags, command).catch((error: unknown): undefined => {
    findings.push(
      problem(
        'config',
        messageOf(error),
        `\${EDITOR:-nano} ${flags.config ?? join(nodeFolder(flags.dir), 'config.toml')}`,
      ),
    );
  });
  if (plan)
    findings.push(fine('config', plan.path ? `${plan.path} is valid` : 'there is no config file, and none is needed'));
  const dir = nodeFolder(plan?.options.dir ?? flags.dir);
  const node = await connect(dir).catch((error: unknown): undefined => {
    if (codeOf(error) === 'NO_PERMISSION')
      findings.push(problem('daemon', `this user may not use ${dir}`, `sudo usermod -aG $(stat -c %G ${dir}) $USER`));
  });
  const [status, trusted] = await Promise.all([node?.status(), node?.trusted()]).finally(() => node?.close());
  if (status) findings.push(fine('daemon', `${status.id} is running`));
  findings.push(...(await bluetoothFindings(plan?.options ?? flags, plan?.contacts ?? [], status)));
  findings.push(clockFinding(status), await storeFinding(dir, status), ...(await securityFindings(dir, plan, trusted)));

  const ok = findings.every(({ level }) => level !== 'problem');
  const rows = findings.flatMap(({ level, check, found, fix }) => [
    [level, check, found],
    ...(fix ? [['', '', `run: ${fix}`]] : []),
  ]);
  await show(flags, { ok, findings }, table(rows));
  if (!ok) process.exitCode = 1;
}

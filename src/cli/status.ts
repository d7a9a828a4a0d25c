import { formatSize } from '../base/units.js';
import { contactTable } from './contact.js';
import { type Common, show, table, withDaemon } from './terminal.js';

export async function status(flags: Common): Promise<void> {
  const state = await withDaemon(flags, (node) => node.status());
  const counters = Object.entries(state.counters).sort();
  await show(flags, state, [
    ...table([
      ['node', state.id],
      ['fingerprint', state.fingerprint],
      [
        'address',
        state.address ? `${state.address}/${state.addressType} on ${state.adapter} (${state.backend})` : 'none',
      ],
      ['clock', state.clockTrusted ? 'trusted' : 'not trusted'],
      ['stored', `${state.stored} bundles, ${formatSize(state.storedBytes)} of ${formatSize(state.quota)}`],
    ]),
    '',
    ...contactTable(state.contacts),
    ...(counters.length > 0 ? ['', ...table(counters)] : []),
  ]);
}

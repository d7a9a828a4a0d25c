// The BLE CLA under an agent of your own. This one keeps bundles in two folders: it sends what is in OUTBOX to the
// first peer that links to it, and writes what comes to INBOX.
//   npx tsx examples/own-agent.ts ADAPTER OUTBOX INBOX
import { randomUUID } from 'node:crypto';
import { readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { openBleCla } from 'bpble';

const [adapter, outbox = 'outbox', inbox = 'inbox'] = process.argv.slice(2);

const cla = await openBleCla({
  adapter,
  mode: 'raw',
  async receive(bundle, link) {
    await writeFile(join(inbox, `${randomUUID()}.cbor`), bundle, { flush: true });
    console.log(`${bundle.length} bytes came from ${link.peer}`);
  },
});

cla.on('link', async (link) => {
  try {
    for (const name of await readdir(outbox)) {
      await link.send(await readFile(join(outbox, name)));
      await rm(join(outbox, name));
    }
  } catch (error) {
    console.error(`the rest waits for the next link: ${error}`);
  }
});
cla.listen();
process.once('SIGINT', () => void cla.close());

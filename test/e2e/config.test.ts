import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { json, newLab } from './lab.js';

const EXAMPLE = readFileSync('hw/config.toml', 'utf8');

function configure(lab, content) {
  mkdirSync(lab.path('a'), { recursive: true });
  writeFileSync(lab.path('a/config.toml'), content);
}

const ids = async (lab) => (await json(lab, 'a', 'contact', 'list')).map(({ id }) => id);

test('the example config runs, saved as Notepad would, and a flag overrides it', async () => {
  const lab = newLab();
  const { adapters } = await lab.sim([]);
  const everything = EXAMPLE.replace(/^# (?=(?!backend|require-bond|keys)[\w-]+ = |\[\[)/gm, '');
  configure(lab, Buffer.from(`\ufeff${everything.replaceAll('\n', '\r\n')}`, 'utf16le'));
  await lab.daemon('a', ['--adapter', adapters[0].adapter, '--quota', '5MB']);
  const status = await json(lab, 'a', 'status');
  expect(status).toMatchObject({ id: 'ipn:1.0', quota: 5e6 });
  expect(status.contacts.find(({ id }) => id === 'barn')).toMatchObject({
    role: 'client',
    reaches: ['ipn:[10-19].*'],
    windows: ['22:00-06:00'],
  });
  expect(await ids(lab)).toContain('DC:A6:32:01:02:04');
});

test.for([
  ['id = "ipn:1.0"\n\nqouta = 5', /line 3: qouta: there is no such setting/],
  ['# a note\nquota = "plenty"', /line 2: quota: "plenty" is not a size/],
  ['open = "yes"', /line 1: open: write true or false/],
  ['open = true\npsm = 0x10000', /line 2: psm: .*65535/],
  ['clock = "sundial"', /line 1: clock: .*auto, trusted, none/],
  ['open = true\nconnect = [\n"02:00:00:00:00:01",\n"barn",\n]', /line 2: connect: "barn" is not a Bluetooth address/],
  [
    '[[contact]]\nid = "a"\nlisten = true\n[[contact]]\nid = "b"\nreaches = "far"',
    /line 6: reaches: "far" is not an EID pattern/,
  ],
  ['open = true\n[[contact]]\nid = "a"', /line 2: contact: a contact needs/],
  ['open = true\nid = ipn:1.0', /line 2/],
])('a fault in the config names its line: %j', async ([content, message]) => {
  const lab = newLab();
  configure(lab, content);
  expect(await lab.run('a', ['run'])).toMatchObject({ code: 2, stderr: expect.stringMatching(message) });
});

test('a contact that is added lasts across restarts until it is removed, and a script may add it again', async () => {
  const lab = newLab();
  const { adapters } = await lab.sim([]);
  const start = () => lab.daemon('a', ['--id', 'ipn:1.0', '--adapter', adapters[0].adapter]);
  const add = (id, ...flags) =>
    lab.run('a', ['contact', 'add', id, '--raw', '--connect', adapters[1].address, ...flags]);
  const first = await start();
  await Promise.all([add('stays'), add('goes')]);
  await first.kill();
  const second = await start();
  expect((await ids(lab)).sort()).toEqual(['goes', 'stays']);
  expect([(await add('stays', '--reaches', 'ipn:9.*')).code, (await add('stays')).code]).toEqual([0, 1]);
  await json(lab, 'a', 'contact', 'rm', 'goes');
  await second.kill();
  await start();
  expect(await json(lab, 'a', 'contact', 'list')).toMatchObject([{ id: 'stays', reaches: ['ipn:9.*'] }]);
});

test('doctor gives the ceiling of an adapter, and a command for each fault', async () => {
  const lab = newLab();
  const { adapters } = await lab.sim(['--model', 'nrf52']);
  const { findings } = await json(lab, 'a', 'doctor', '--adapter', adapters[0].adapter);
  expect(findings).toContainEqual({ check: 'features', level: 'ok', found: expect.stringContaining('177.4 kB/s') });

  configure(lab, 'qouta = 5');
  writeFileSync(lab.path('a/store.db'), 'not a database, though long enough to be taken for one');
  writeFileSync(lab.path('a/keys.toml'), '[keys');
  const { code, stdout } = await lab.run('a', ['doctor', '--adapter', 'hci99', '--json']);
  const problems = JSON.parse(stdout).findings.filter(({ level }) => level === 'problem');
  expect([code, problems.map(({ check }) => check)]).toEqual([1, ['config', 'adapter', 'store', 'keys']]);
  expect(problems.map(({ fix }) => fix)).toEqual(
    [/config.toml/, /bpble (demo|run --adapter)/, /^mv/, /keys.toml/].map((fix) => expect.stringMatching(fix)),
  );
});

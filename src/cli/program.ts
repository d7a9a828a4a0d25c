import { createRequire } from 'node:module';
import { Command, InvalidArgumentError, Option } from 'commander';
import { InputError, messageOf } from '../base/errors.js';
import { parseDuration, parseInteger, parseSize } from '../base/units.js';

/* The command line's grammar. Each command's code is loaded only when it runs. */

function checked<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

const duration = checked(parseDuration);
const size = checked(parseSize);
const integer = checked(parseInteger);
const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];
const integers = (value: string, earlier: number[] = []): number[] => [...earlier, integer(value)];
const count = checked((text) => {
  if (parseInteger(text) > 0) return parseInteger(text);
  throw new InputError('BAD_VALUE', 'it must be 1 or more');
});
const chance = checked((text) => {
  if (Number(text) >= 0 && Number(text) < 1) return Number(text);
  throw new InputError('BAD_VALUE', 'write a chance from 0 to below 1, like 0.05');
});
const choice = (flags: string, description: string, values: string[]): Option =>
  new Option(flags, description).choices(values);

const backend = (): Option =>
  choice('--backend <name>', 'the Bluetooth back end (default: bluez where it can be used)', ['hci', 'bluez']);

type Action = (options: never, ...operands: never[]) => Promise<void>;

function define(
  parent: Command,
  usage: string,
  summary: string,
  example: string,
  load: () => Promise<Action>,
): Command {
  const command = parent.command(usage).description(summary).addHelpText('after', `\nExample:\n  bpble ${example}`);
  return command.action(async () =>
    (await load())(command.optsWithGlobals() as never, ...([...command.processedArgs, command] as never[])),
  );
}

/** With `several`, each flag that makes a link can be repeated. */
function withContactOptions(command: Command, several: boolean): Command {
  const links = {
    '--connect <address>': 'dial a BLE peer at ADDR[/public|/random]',
    '--tcp-connect <host:port>': 'dial a TCPCLv4 peer',
    '--tcp-listen <host:port>': 'accept TCPCLv4 peers; a port alone means loopback',
    '--udp-connect <host:port>': 'send to a UDP peer',
    '--udp-listen <host:port>': 'receive from UDP peers; a port alone means loopback',
  };
  for (const [flags, does] of Object.entries(links))
    command.addOption(
      several ? new Option(flags, `${does} (repeatable)`).argParser(repeated) : new Option(flags, does),
    );
  return command
    .option('--raw', 'raw mode: one SDU is one bundle, with no session')
    .option('--riot', 'raw mode, fitted to a stock RIOT node')
    .option('--listen', 'advertise, and accept peers')
    .option('--allow <address>', 'with --listen, accept only this peer (repeatable)', repeated)
    .option(
      '--reaches <pattern>',
      'the EIDs reached, like ipn:2.* (repeatable; default: all in raw mode, else what the peer announces)',
      repeated,
    )
    .option('--window <times>', 'send only then, like 22:00-06:00 in UTC (repeatable)', repeated)
    .option('--allow-ip <prefix>', 'when listening on IP, accept only this address or prefix (repeatable)', repeated)
    .option('--plain', 'TCP without TLS, admitting any node that is not paired')
    .option('--ca <file>', 'on TCP, also admit nodes that this CA has certified')
    .option('--cert <file>', "on TCP, present this certificate and not the node's own")
    .option('--key <file>', 'the private key of --cert')
    .option('--udp-mtu <size>', 'the largest datagram to send (default: 1232)', size)
    .option('--udp-rate <size>', 'the bytes a second to send over UDP (default: 250kB)', size);
}

function defineRun(program: Command): void {
  const example = 'run --id ipn:1.0 --adapter hci0 --discover';
  const run = define(program, 'run', 'run a node', example, async () => (await import('./run.js')).run)
    .option('--id <eid>', 'the node ID, like ipn:1.0 (default: the one that this folder last ran with)')
    .option('--adapter <adapter>', 'hci0, serial:PATH[,BAUD], unix:PATH or none', 'hci0')
    .addOption(backend())
    .option('--require-bond', 'with bluez, use only encrypted links to bonded peers')
    .option('--config <file>', 'a TOML file of these flags (default: config.toml in the folder)');
  withContactOptions(run, true)
    .option('--discover', 'find nodes in range, and link to them')
    .option('--open', 'admit any node in range to a session, paired or not')
    .option('--keys <file>', 'BPSec keys and rules (default: keys.toml in the folder)')
    .option('--carry', 'carry bundles for nodes that are out of reach now')
    .option('--max-links <n>', 'the most links at once (default: 7)', count)
    .option('--riot-service <n>', "the RIOT application's service number (default: 123)", integer)
    .option('--psm <n>', 'the L2CAP PSM (default: 0x00c1, or 0xabc1 in raw mode)', integer)
    .addOption(new Option('--cid <n>', "RIOT's name for --psm").argParser(integer).conflicts('psm'))
    .option('--mtu <n>', 'the largest SDU to take (default: 4096, or 1000 in raw mode)', integer)
    .option('--pace <duration>', 'pause after each bundle (default: 100ms with --riot, else none)', duration)
    .addOption(choice('--congestion <name>', 'the window controller (default: ble)', ['ble', 'reno']))
    .option('--address <address>', 'use this static random address')
    .option('--stop-timeout <duration>', 'the longest that stopping a link takes (default: 10s)', duration)
    .option('--manage-state', 'start and stop contacts with their links', true)
    .option('--no-manage-state', 'leave that to `contact start` and `contact stop`')
    .option('--capture <file>', 'write a btsnoop capture')
    .addOption(choice('--clock <mode>', 'whether to trust the wall clock (default: auto)', ['auto', 'trusted', 'none']))
    .option('--strict', 'refuse bundles that bend RFC 9171')
    .option('--reports', "send all status reports that other nodes' bundles ask for")
    .option('--quota <size>', 'the most to store (default: 1GiB)', size)
    .option('--max-bundle <size>', 'the largest bundle to store (default: 256MiB)', size)
    .option('--peer-quota <size>', 'the most to store from one peer (default: 75% of the quota)', size)
    .option('--dns-server <uri>', 'resolve host names by DNS over CoAP, like coap://[2001:db8::1]/dns')
    .option('--dns-proxy <uri>', 'reach that server through this CoAP proxy')
    .option('--dns-psk <identity:key>', 'a pre-shared key for coaps (repeatable)', repeated)
    .option('--verbose', 'log more');
}

function defineTraffic(program: Command): void {
  define(
    program,
    'send <eid> [files...]',
    'send files, text or stdin (-)',
    'send ipn:2.1 --text hello',
    async () => (await import('./send.js')).send,
  )
    .addOption(new Option('--text <text>', 'send this text').conflicts('lines'))
    .option('--lines', 'one bundle for each line')
    .option('--from <eid>', 'the source endpoint (default: the node ID)')
    .option('--lifetime <duration>', 'how long it is worth delivering (default: 1d)', duration)
    .addOption(
      choice('--priority <priority>', 'its place in queues (default: normal)', ['bulk', 'normal', 'expedited']),
    )
    .option('--hop-limit <n>', 'the most hops (default: 32)', integer)
    .option('--report <status>', 'ask for a report: received, forwarded, delivered or deleted (repeatable)', repeated)
    .option('--report-to <eid>', 'where reports go (default: this node)')
    .option('--wait', 'wait for the delivery report')
    .option('--timeout <duration>', 'with --wait, give up after this (default: twice the lifetime)', duration);
  define(
    program,
    'recv <eid>',
    'receive payloads',
    'recv ipn:2.1 --lines --count 10',
    async () => (await import('./recv.js')).recv,
  )
    .option('--count <n>', 'stop after this many', count)
    .option('--timeout <duration>', 'stop after this long', duration)
    .option('--lines', 'write a newline after each payload')
    .option('--out <dir>', 'write each payload to a new file in this folder');
  define(
    program,
    'ping <eid>',
    "time round trips to a node's echo service",
    'ping ipn:2.0 -c 4',
    async () => (await import('./ping.js')).ping,
  )
    .option('-c, --count <n>', 'how many', count, 4)
    .option('--size <size>', 'the payload size (default: 16)', size)
    .option('--interval <duration>', 'the pause between them (default: 200ms)', duration)
    .option('--timeout <duration>', 'how long to wait for each (default: 10s)', duration);
  define(
    program,
    'perf <eid>',
    'measure goodput and latency to a node',
    'perf ipn:2.0 --mode request --size 100',
    async () => (await import('./perf.js')).perf,
  )
    .addOption(choice('--mode <mode>', 'how to send', ['buffered', 'request', 'clocked']).default('buffered'))
    .option('--size <size>', 'the payload size', size, 8000)
    .addOption(new Option('--time <duration>', 'how long to send').argParser(duration).default(5000, '5s'))
    .addOption(
      new Option('--timeout <duration>', 'how long to wait for the node').argParser(duration).default(30_000, '30s'),
    );
}

function defineContacts(program: Command): void {
  const load = (): Promise<typeof import('./contact.js')> => import('./contact.js');
  const contact = program.command('contact').description('change or list the contact table');
  const example = 'contact add barn --connect DC:A6:32:01:02:03 --reaches ipn:2.*';
  withContactOptions(
    define(contact, 'add <id>', 'set a contact up', example, async () => (await load()).add),
    false,
  );
  define(contact, 'rm <id>', 'end its link and tear it down', 'contact rm barn', async () => (await load()).remove);
  define(contact, 'start <id>', 'let bundles leave on it', 'contact start barn', async () => (await load()).start);
  define(contact, 'stop <id>', 'hold bundles back from it', 'contact stop barn', async () => (await load()).stop);
  define(contact, 'list', 'list the contacts', 'contact list', async () => (await load()).list);
}

function defineTrust(program: Command): void {
  const load = (): Promise<typeof import('./trust.js')> => import('./trust.js');
  const fingerprint = '3f9a-07c2-b1d4-e860-5a7b-92ce-0d41-f6e3';
  define(program, 'id', "show this node's ID and fingerprint", 'id --json', async () => (await load()).id);
  define(
    program,
    'pair',
    'find a node that runs this too, compare fingerprints, and trust it',
    'pair',
    async () => (await load()).pair,
  )
    .option('-y, --yes', 'do not ask: trust whichever node in range is pairing')
    .option('--timeout <duration>', 'how long to look (default: 2m)', duration)
    .option('--id <eid>', 'with no daemon running: the node ID')
    .option('--adapter <adapter>', 'with no daemon running: the adapter (default: hci0)')
    .addOption(backend());
  define(
    program,
    'trust [fingerprint] [eid]',
    'admit the holder of a key, as that node; alone, list the trusted',
    `trust ${fingerprint} ipn:2.0`,
    async () => (await load()).trust,
  );
  define(
    program,
    'untrust <peer>',
    'stop trusting a fingerprint or node ID, and end its session',
    'untrust ipn:2.0',
    async () => (await load()).untrust,
  );
}

function defineStore(program: Command): void {
  const load = (): Promise<typeof import('./bundles.js')> => import('./bundles.js');
  const bundles = define(
    program,
    'bundles',
    'list the bundles held, and why each waits',
    'bundles',
    async () => (await load()).list,
  );
  define(bundles, 'rm', 'delete held bundles', 'bundles rm 12 15', async () => (await load()).remove)
    .argument('[numbers...]', 'from `bpble bundles`', integers)
    .option('--all', 'every bundle held');
  define(
    program,
    'import <files...>',
    'take in encoded bundles, as if received',
    'import usb/*.cbor',
    async () => (await load()).importFiles,
  );
  define(program, 'export', 'write copies of held bundles', 'export --out usb', async () => (await load()).exportFiles)
    .argument('[numbers...]', 'from `bpble bundles` (default: all)', integers)
    .option('--out <dir>', 'one file for each in this folder (default: one bundle to stdout)');
  define(
    program,
    'inspect <file>',
    'show an encoded bundle, from binary or hex',
    'inspect hello.cbor',
    async () => (await import('./inspect.js')).inspect,
  ).option('--strict', 'fail on warnings too');
}

export function buildProgram(): Command {
  const { version, description } = createRequire(import.meta.url)('../../package.json');
  const program = new Command('bpble')
    .description(description)
    .version(version)
    .exitOverride()
    .configureHelp({ showGlobalOptions: true })
    .option('--dir <dir>', "the node's folder (default: $BPBLE_DIR, or under the XDG state folder)")
    .option('--json', 'print JSON');
  define(
    program,
    'demo',
    'two simulated nodes exchange bundles across a link break',
    'demo',
    async () => (await import('./demo.js')).demo,
  );
  defineRun(program);
  defineTraffic(program);
  define(program, 'status', "show the node's state", 'status --json', async () => (await import('./status.js')).status);
  define(
    program,
    'doctor',
    'check the set-up, and say what mends each fault',
    'doctor',
    async () => (await import('./doctor.js')).doctor,
  )
    .option('--adapter <adapter>', 'the adapter to check (default: that of the daemon or the config, or hci0)')
    .addOption(backend())
    .option('--config <file>', 'the config file to check');
  define(
    program,
    'dns [host]',
    "show or change the DNS over CoAP settings, or ask for a host's addresses",
    'dns --server coap://[2001:db8::1]/dns gateway.example',
    async () => (await import('./dns.js')).dns,
  )
    .option('--server <uri>', 'set the server')
    .option('--no-server', 'remove it')
    .option('--proxy <uri>', 'set the proxy')
    .option('--no-proxy', 'remove it')
    .option('--psk <identity:key>', 'set a pre-shared key (repeatable)', repeated)
    .option('--remove-psk <identity>', 'remove one (repeatable)', repeated)
    .addOption(
      choice('--family <family>', 'which addresses to ask for (default: any, IPv6 first)', ['any', 'ipv4', 'ipv6']),
    )
    .option('--timeout <duration>', 'how long to wait (default: 15s)', duration);
  defineTrust(program);
  defineContacts(program);
  defineStore(program);
  define(
    program,
    'scan',
    'list the advertisers in range',
    'scan --timeout 5s',
    async () => (await import('./scan.js')).scan,
  )
    .option('--timeout <duration>', 'how long to listen (default: 3s)', duration)
    .option('--adapter <adapter>', 'use this adapter directly, with no daemon');
  define(
    program,
    'sim <folder>',
    'serve virtual controllers on unix sockets',
    'sim /tmp/air --adapters 3',
    async () => (await import('./sim.js')).sim,
  )
    .option('--adapters <n>', 'how many', count, 2)
    .addOption(choice('--model <model>', 'the radio', ['pi3', 'pi4', 'nrf52', 'instant']).default('pi4'))
    .option('--loss <chance>', 'the chance that a packet is lost', chance)
    .option('--drop-every <duration>', 'drop every link at this period', duration)
    .option('--seed <n>', 'for the losses and timing', integer);
  return program;
}

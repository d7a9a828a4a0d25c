import { createInterface } from 'node:readline';
import { InputError, messageOf } from '../src/base/errors.js';
import { parseInteger } from '../src/base/units.js';
import { BleWindow } from '../src/cla/window/ble.js';
import type { WindowController, WindowMessage } from '../src/cla/window/controller.js';
import { PacedWindow } from '../src/cla/window/paced.js';
import { RenoWindow } from '../src/cla/window/reno.js';

/* `npx tsx tools/window-shell.ts` drives a window controller line by line, and answers each line in JSON. `help` lists the commands. */

const MAX_MESSAGES = 1024;
const BUILT_IN: Record<string, (...settings: number[]) => WindowController> = {
  ble: () => new BleWindow(),
  reno: () => new RenoWindow(),
  paced: (pause = 100, rate?: number) => new PacedWindow(pause, rate),
};

let chosen: WindowController | undefined;
let ready = false;
let messages: WindowMessage[] = [];

const wrong = (why: string): InputError => new InputError('BAD_LINE', why);

function controller(needsInit = true): WindowController {
  if (!chosen) throw wrong('no controller is set up; use setup');
  if (needsInit && !ready) throw wrong('the controller is not initialised; use init');
  return chosen;
}

function added(): WindowMessage[] {
  if (messages.length === 0) throw wrong('there are no messages; use add');
  return messages;
}

/** By usage. Arguments in brackets may be left out. */
const COMMANDS: Record<string, (...values: number[]) => object | void> = {
  init() {
    controller(false).init();
    ready = true;
  },
  'add SIZE SENT_AT [RESENDS]'(size, sentAt, resends = 0) {
    if (messages.length >= MAX_MESSAGES) throw wrong(`the list holds ${MAX_MESSAGES} messages at most`);
    return { messages: messages.push({ size, sentAt, resends }) };
  },
  reset() {
    messages = [];
  },
  'report sent SIZE': (size) => controller().sent(size),
  'report discarded SIZE': (size) => controller().discarded(size),
  'report acked NOW'(now) {
    for (const message of added()) controller().acknowledged(message, now);
  },
  'report lost NOW': (now) => controller().lost(added(), now),
  'report timeout NOW': (now) => controller().timedOut(added(), now),
  'report ecn SENT_AT NOW': (sentAt, now) => controller().congested(sentAt, now),
  'interval SIZE': (size) => ({ interval: controller().interval(size) }),
  state: () => controller().state(),
  clear() {
    [chosen, ready, messages] = [undefined, false, []];
  },
  help: () => ({ commands: ['setup ble|reno|paced|MODULE [SETTING...]', ...Object.keys(COMMANDS)] }),
};

/** A module's default export makes its controller. */
async function setUp([name = '', ...settings]: string[]): Promise<void> {
  if (!Object.hasOwn(BUILT_IN, name) && !name.startsWith('/'))
    throw wrong(`usage: setup ${Object.keys(BUILT_IN).join('|')}|/path/to/module`);
  chosen = (BUILT_IN[name] ?? (await import(name)).default)(...settings.map(parseInteger));
  ready = false;
}

async function answer(line: string): Promise<object | void> {
  const words = line.trim().split(/\s+/);
  if (words[0] === 'setup') return setUp(words.slice(1));
  for (const [usage, run] of Object.entries(COMMANDS)) {
    const parts = usage.split(' ');
    const name = parts.filter((part) => /^[a-z]/.test(part));
    if (name.some((part, index) => words[index] !== part)) continue;
    if (words.length > parts.length || words.length < parts.filter((part) => !part.startsWith('[')).length)
      throw wrong(`usage: ${usage}`);
    return run(...words.slice(name.length).map(parseInteger));
  }
  throw wrong('there is no such command; see help');
}

for await (const line of createInterface({ input: process.stdin })) {
  const result = await answer(line).catch((error: unknown) => ({ error: messageOf(error) }));
  console.log(JSON.stringify(result ?? { success: true }));
}

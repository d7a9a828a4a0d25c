import { EMPTY, Reader, Writer } from '../../base/bytes.js';
import type { Cancel, Clock } from '../../base/clock.js';
import { LinkError } from '../../base/errors.js';
import { nameOf } from '../../base/log.js';
import { type Deferred, deferred } from '../../base/wait.js';
import { Op, PacketType, Status } from './codes.js';

const COMMAND_TIMEOUT_MS = 3000;
const MAX_QUEUED = 256;

/** The controller refused a command, or ended a link, with this status. */
export class HciError extends LinkError {
  constructor(
    subject: string,
    readonly status: number,
  ) {
    super('HCI_STATUS', `${subject}: ${nameOf(Status, status)}`);
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof HciError && statuses.includes(error.status);
}

interface Command extends Deferred<Reader> {
  opcode: number;
  parameters: Buffer;
}

/** Command flow control (Core, Vol 4, Part E, 4.4): one at a time, and only when allowed. */
export class CommandQueue {
  readonly #queue: Command[] = [];
  #sent = false;
  #allowed = true;
  #cancelTimeout: Cancel | undefined;
  #closed: Error | undefined;

  constructor(
    private readonly send: (packet: Buffer) => void,
    private readonly onSilence: (error: Error) => void,
    private readonly clock: Clock,
  ) {}

  /** Gives the return parameters that follow the status, or throws HciError. */
  run(opcode: number, parameters: Buffer = EMPTY): Promise<Reader> {
    if (this.#closed) return Promise.reject(this.#closed);
    if (this.#queue.length >= MAX_QUEUED) {
      return Promise.reject(new LinkError('QUEUE_FULL', 'too many HCI commands are waiting'));
    }
    const command = { ...deferred<Reader>(), opcode, parameters };
    this.#queue.push(command);
    this.#advance();
    return command.promise;
  }

  /** Runs a command and refuses all later ones, so that nothing can undo it. */
  runLast(opcode: number, refusal: Error): Promise<Reader> {
    const result = this.run(opcode);
    this.#closed ??= refusal;
    return result;
  }

  /** A Command Complete or Command Status event. `result` starts at the status. */
  answered(allowed: number, opcode: number, result: Buffer): void {
    this.#allowed = allowed > 0;
    const command = this.#queue[0];
    if (command && this.#sent && command.opcode === opcode) {
      this.#queue.shift();
      this.#sent = false;
      this.#cancelTimeout?.();
      this.#cancelTimeout = undefined;
      const status = result[0] ?? Status.Success;
      if (status === Status.Success) command.resolve(new Reader(result.subarray(1)));
      else command.reject(new HciError(nameOf(Op, opcode), status));
    }
    this.#advance();
  }

  close(error: Error): void {
    this.#closed = error;
    this.#cancelTimeout?.();
    for (const command of this.#queue.splice(0)) command.reject(error);
  }

  #advance(): void {
    const command = this.#queue[0];
    if (!command || this.#sent) return;
    const { opcode, parameters } = command;
    this.#cancelTimeout ??= this.clock.after(COMMAND_TIMEOUT_MS, () =>
      this.onSilence(new LinkError('CONTROLLER_SILENT', `the controller did not answer "${nameOf(Op, opcode)}"`)),
    );
    if (!this.#allowed) return;
    this.#sent = true;
    this.send(new Writer().u8(PacketType.Command).le16(opcode).u8(parameters.length).bytes(parameters).done());
  }
}

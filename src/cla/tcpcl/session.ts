import type { Duplex } from 'node:stream';
import { type Cancel, type Clock, every, systemClock } from '../../base/clock.js';
import { LinkError } from '../../base/errors.js';
import { hex, nameOf, printable } from '../../base/log.js';
import { Scope } from '../../base/scope.js';
import { ignore } from '../../base/wait.js';
import { type Eid, isNull, nodeOf, parseEid } from '../../bundle/eid.js';
import type { Port, Stance } from '../port.js';
import {
  CONTACT_HEADER,
  encodeMessage,
  type Init,
  type Message,
  MessageParser,
  MessageType,
  type Received,
  RejectReason,
  SEGMENT_MRU,
  TermReason,
  VERSION,
} from './messages.js';
import { readSessionItem, SESSION_ITEM, sessionItem } from './news.js';
import { Receiver } from './receiver.js';
import { Sender } from './sender.js';

const KEEPALIVE_SECONDS = 30;
const HANDSHAKE_MS = 10_000;
/** How long transfers under way have to finish after SESS_TERM. */
const ENDING_MS = 1000;
/** Reading pauses while this many answers wait for the disk. It never waits for writing. */
const MAX_PENDING_ANSWERS = 1024;
const MAX_UNWRITTEN = 4 << 20;

/** A session has ended, or is to end, for one of SESS_TERM's reasons. */
export class SessionEnd extends LinkError {
  constructor(
    readonly reason: number,
    message: string,
  ) {
    super('SESSION_ENDED', message);
  }
}

export interface SessionPeer {
  node: Eid;
  transferMru: number;
  /** Undefined for a peer that exchanges no news. */
  news: { ours: Stance; theirs: Stance } | undefined;
}

export interface SessionOptions {
  /** Whether this end opened the connection. */
  active: boolean;
  nodeId: Eid;
  transferMru: number;
  stance: Stance;
  /** The most bytes that may be unacknowledged. */
  window(): number;
  /** Gives the peer's port, or throws SessionEnd to turn it away. The caller closes the port. */
  admit(peer: SessionPeer): Port;
  clock?: Clock;
}

/** A TCPCLv4 session (RFC 9174) over any byte stream. */
export class Session {
  readonly #scope = new Scope();
  /** Ends before the session does, as no transfer may begin after SESS_TERM. */
  readonly #sending = new Scope(this.#scope.signal);
  readonly #clock: Clock;
  readonly #timers: Cancel[] = [];
  #greeted = false;
  #transfers: { sender: Sender; receiver: Receiver } | undefined;
  #ending: { cause: SessionEnd; agreed: boolean } | undefined;
  #answers: Promise<void> = Promise.resolve();
  #pendingAnswers = 0;
  #lastSent = 0;
  #lastHeard = 0;
  /** Resolves, with the cause, when the session is over. The caller then closes the stream. */
  readonly ended: Promise<unknown>;

  constructor(
    private readonly stream: Duplex,
    private readonly options: SessionOptions,
  ) {
    this.#clock = options.clock ?? systemClock;
    const parser = new MessageParser();
    stream.on('data', (chunk: Buffer) => {
      this.#lastHeard = this.#clock.now();
      try {
        for (const message of parser.push(chunk)) {
          if (this.#scope.signal.aborted) return;
          this.#handle(message);
        }
      } catch (error) {
        this.#scope.abort(error);
      }
    });
    const closed = (error?: unknown): void =>
      this.#scope.abort(error ?? new LinkError('CONNECTION_CLOSED', 'the peer closed the connection'));
    stream
      .on('error', closed)
      .on('end', closed)
      .on('close', () => closed());
    this.#timers.push(
      this.#clock.after(
        HANDSHAKE_MS,
        () => this.#transfers || closed(new LinkError('HANDSHAKE_TIMEOUT', 'the peer did not start a session')),
      ),
    );
    if (options.active) stream.write(CONTACT_HEADER);
    this.ended = this.#scope.ended().then(async (cause) => {
      for (const cancel of this.#timers) cancel();
      await this.#sending.close();
      this.#transfers?.receiver.close();
      await this.#answers;
      return this.#ending?.cause ?? cause;
    });
  }

  /** Ends the session politely, letting transfers under way be acknowledged. */
  terminate(cause: SessionEnd): void {
    if (!this.#greeted) this.#scope.abort(cause);
    else if (!this.#ending) this.#beginEnding(cause, false);
  }

  #beginEnding(cause: SessionEnd, reply: boolean): void {
    if (this.#scope.signal.aborted) return;
    this.#ending = { cause, agreed: reply };
    this.#sending.abort(cause);
    this.#answer({ kind: 'Term', reply, reason: cause.reason });
    this.#timers.push(this.#clock.after(ENDING_MS, () => this.#scope.abort(cause)));
  }

  #endIfDone(): void {
    const { sender, receiver } = this.#transfers ?? {};
    const busy = this.#pendingAnswers > 0 || sender?.idle === false || receiver?.idle === false;
    if (this.#ending?.agreed && !busy) this.#scope.abort(this.#ending.cause);
  }

  #handle(message: Received): void {
    const transfers = this.#transfers;
    let expected = true;
    switch (message.kind) {
      case 'Contact':
        return this.#greet(message.version);
      case 'Unknown':
        this.#write({ kind: 'Reject', reason: RejectReason.TypeUnknown, header: message.header });
        throw new LinkError('BAD_MESSAGE', `the peer sent a message of unknown type ${hex(message.header)}`);
      case 'Reject':
        return this.terminate(
          new SessionEnd(TermReason.Unknown, `the peer rejected our ${nameOf(MessageType, message.header)} message`),
        );
      case 'Term':
        if (this.#ending) this.#ending.agreed = true;
        else
          this.#beginEnding(
            new SessionEnd(message.reason, `the peer ended the session: ${nameOf(TermReason, message.reason)}`),
            true,
          );
        break;
      case 'Init':
        expected = !transfers;
        if (expected && !this.#ending) this.#establish(message);
        break;
      case 'Segment':
        // A peer that we turned away may have sent these before it heard.
        expected = !!transfers || !!this.#ending;
        if (transfers) this.#answer(transfers.receiver.take(message, !!this.#ending));
        break;
      case 'Ack':
        expected = !!transfers?.sender.acknowledged(message.id, message.flags, message.length);
        break;
      case 'Refuse':
        expected = !!transfers?.sender.refused(message.id, message.reason);
    }
    if (!expected) this.#answer({ kind: 'Reject', reason: RejectReason.Unexpected, header: MessageType[message.kind] });
    this.#endIfDone();
  }

  #greet(version: number): void {
    const { active } = this.options;
    const mismatch = new SessionEnd(
      TermReason.VersionMismatch,
      `the peer speaks TCPCL version ${version}, not ${VERSION}`,
    );
    if (active && version !== VERSION) throw mismatch;
    this.#greeted = true;
    if (!active) this.stream.write(CONTACT_HEADER);
    if (version !== VERSION) this.terminate(mismatch);
    else if (active) this.#sendInit();
  }

  #sendInit(): void {
    const { nodeId, transferMru, stance } = this.options;
    this.#write({
      kind: 'Init',
      keepalive: KEEPALIVE_SECONDS,
      segmentMru: SEGMENT_MRU,
      transferMru,
      nodeId,
      items: [sessionItem(stance)],
    });
  }

  #establish(init: Init): void {
    const { active, window, admit } = this.options;
    const theirs = readSessionItem(init.items);
    const news = theirs && { ours: this.options.stance, theirs };
    let port: Port;
    try {
      port = admit({ node: this.#acceptable(init), transferMru: init.transferMru, news });
    } catch (error) {
      if (!(error instanceof SessionEnd)) throw error;
      return this.terminate(error);
    }
    if (!active) this.#sendInit();
    const sender = new Sender((message) => this.#write(message), Math.min(init.segmentMru, SEGMENT_MRU), window);
    this.#transfers = { sender, receiver: new Receiver(port) };
    const send = (loop: (signal: AbortSignal) => Promise<void>): void =>
      this.#sending.spawn((signal) => loop(signal).catch((error) => signal.aborted || this.#scope.abort(error)));
    if (news) send((signal) => sender.sendNews(port, signal));
    send((signal) => sender.sendBundles(port, signal));
    const interval = Math.min(init.keepalive, KEEPALIVE_SECONDS) * 1000;
    if (interval > 0) this.#timers.push(every(this.#clock, interval / 4, () => this.#keepAlive(interval)));
  }

  /** The peer's node ID, if its parameters will do. */
  #acceptable({ nodeId, items, segmentMru, transferMru }: Init): Eid {
    const failure = (why: string): SessionEnd => new SessionEnd(TermReason.ContactFailure, `the peer ${why}`);
    const critical = items.find((item) => item.critical && item.type !== SESSION_ITEM);
    if (critical) throw failure(`needs extension ${hex(critical.type, 4)}`);
    if (segmentMru === 0 || transferMru === 0) throw failure('takes no data');
    let node: Eid;
    try {
      node = nodeOf(parseEid(nodeId));
    } catch {
      throw failure(`gave "${printable(nodeId.slice(0, 80))}" as its node ID`);
    }
    if (isNull(node) || node === this.options.nodeId)
      throw failure(`claims to be ${node}; each node needs an ID of its own`);
    return node;
  }

  #keepAlive(interval: number): void {
    const now = this.#clock.now();
    if (now - this.#lastHeard > 2 * interval)
      this.terminate(new SessionEnd(TermReason.IdleTimeout, 'the peer has gone silent'));
    else if (now - this.#lastSent >= interval * 0.75) this.#write({ kind: 'Keepalive' });
  }

  /** Answers leave in the order of what they answer, however long each waits for the disk. */
  #answer(answer: Message | Promise<Message>): void {
    if (answer instanceof Promise) answer.catch(ignore);
    if (++this.#pendingAnswers >= MAX_PENDING_ANSWERS) this.stream.pause();
    this.#answers = this.#answers
      .then(() => answer)
      .then((message) => {
        this.#write(message);
        if (--this.#pendingAnswers === MAX_PENDING_ANSWERS / 2) this.stream.resume();
        this.#endIfDone();
      })
      .catch((error) => this.#scope.abort(error));
  }

  #write(message: Message): void {
    const { stream } = this;
    if (stream.writableLength > MAX_UNWRITTEN)
      this.#scope.abort(new LinkError('PEER_STALLED', 'the peer has stopped reading'));
    else if (stream.writable) stream.write(encodeMessage(message));
    this.#lastSent = this.#clock.now();
  }
}

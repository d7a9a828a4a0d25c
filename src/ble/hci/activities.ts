import { Writer } from '../../base/bytes.js';
import type { Cancel } from '../../base/clock.js';
import { LinkError } from '../../base/errors.js';
import { abortable, deferred, ignore, onAbort, within } from '../../base/wait.js';
import { type Address, addressTypeToWire, formatAddress, macToWire, sameAddress } from '../address.js';
import type { Advertisement } from '../radio.js';
import { encodeAdvertisement } from './advertising-data.js';
import { AdvertisingType, Op, SCAN_UNIT_MS, Status } from './codes.js';
import { HciError, hasStatus } from './commands.js';
import type { HciHost } from './host.js';
import type { Link } from './link.js';
import { type ConnectionParameters, encodeWithEventLength } from './parameters.js';

const ADVERTISING_INTERVAL = 100 / SCAN_UNIT_MS;
const ALL_ADVERTISING_CHANNELS = 0x07;
const ACTIVE_SCAN = 1;
/** Listening for half the time leaves air for links, and for a Pi's Wi-Fi. */
const SCAN_INTERVAL = 60 / SCAN_UNIT_MS;
const SCAN_WINDOW = 30 / SCAN_UNIT_MS;
const RETRY_MS = 1000;
const CANCEL_TIMEOUT_MS = 2000;
const OUT_OF_LINKS = [Status.ConnectionLimitExceeded, Status.LimitedResources, Status.MemoryCapacityExceeded];

/** What the radio's users want of it. */
export interface Wishes {
  advertisement: Advertisement | undefined;
  scanning: boolean;
  maxLinks: number;
}

/**
 * Advertising, scanning and dialling. Controllers differ in which of them may overlap, so every
 * change goes through one queue, and whatever was refused or interrupted is taken up again.
 */
export class Activities {
  #advertised: { advertisement: Advertisement; type: number } | undefined;
  #scanning = false;
  #dialling = false;
  /** Set when the controller has refused to advertise during a dial, or the reverse. */
  #exclusiveDial = false;
  /** The number of links at which the controller last had no room for another. */
  #ceiling = Number.POSITIVE_INFINITY;
  #changes: Promise<unknown> = Promise.resolve();
  #refreshQueued = false;
  #dials: Promise<unknown> = Promise.resolve();
  #cancelRetry: Cancel | undefined;

  constructor(
    private readonly host: HciHost,
    private readonly own: Address,
    private readonly wishes: Wishes,
  ) {
    host.on('link', (link) => {
      // A controller stops advertising when a central connects.
      if (!link.central) this.#advertised = undefined;
      if (host.links.size > this.#ceiling) this.#ceiling = Number.POSITIVE_INFINITY;
      onAbort(link.closed, () => this.refresh());
      this.refresh();
    });
    onAbort(host.closed, () => this.#cancelRetry?.());
    this.refresh();
  }

  get full(): boolean {
    return this.host.links.size >= Math.min(this.wishes.maxLinks, this.#ceiling);
  }

  /** Brings the controller in line with the wishes. */
  refresh(): void {
    if (this.#refreshQueued) return;
    this.#refreshQueued = true;
    void this.#inTurn(async () => {
      this.#refreshQueued = false;
      this.#cancelRetry?.();
      const results = [await this.#try(() => this.#syncScanning()), await this.#try(() => this.#syncAdvertising())];
      if (results.includes(false) && !this.host.closed.aborted) {
        this.#cancelRetry = this.host.clock.after(RETRY_MS, () => this.refresh());
      }
    });
  }

  /** A controller has one dial pending at most, so callers take turns. */
  dial(peer: Address, parameters: ConnectionParameters, timeout: number, signal?: AbortSignal): Promise<Link> {
    const dialled = this.#dials.then(() => this.#dial(peer, parameters, timeout, signal));
    this.#dials = dialled.catch(ignore);
    return abortable(dialled, signal).catch((error: unknown) => {
      dialled.then((link) => link.disconnect(), ignore);
      throw error;
    });
  }

  async #dial(peer: Address, parameters: ConnectionParameters, timeout: number, signal?: AbortSignal): Promise<Link> {
    signal?.throwIfAborted();
    const linked = new HciError(`no dial to ${formatAddress(peer)}`, Status.ConnectionAlreadyExists);
    if (this.host.linkTo(peer)) throw linked;
    this.#demandRoom();
    const { host } = this;
    const outcome = deferred<Link>();
    // A peer that dials us first will never answer our own dial.
    const crossed = deferred<never>();
    const onLink = (link: Link): void => {
      if (link.central) outcome.resolve(link);
      else if (sameAddress(link.peer, peer)) crossed.reject(linked);
    };
    host.on('link', onLink).on('connectFailed', outcome.reject);
    const unsubscribe = onAbort(host.closed, () => outcome.reject(host.closed.reason));
    this.#dialling = true;
    try {
      await this.#inTurn(() => this.#createConnection(peer, parameters));
      const absent = (): Error => new LinkError('PEER_ABSENT', `${formatAddress(peer)} did not answer`);
      const answer = Promise.race([outcome.promise, crossed.promise]);
      return await within(abortable(answer, signal), timeout, absent, host.clock).catch((error: unknown) =>
        this.#cancelDial(outcome.promise, error),
      );
    } finally {
      host.off('link', onLink).off('connectFailed', outcome.reject);
      unsubscribe();
      this.#dialling = false;
      this.refresh();
    }
  }

  async #createConnection(peer: Address, parameters: ConnectionParameters): Promise<void> {
    const command = new Writer()
      .le16(SCAN_INTERVAL, SCAN_WINDOW)
      .u8(0, addressTypeToWire(peer.type))
      .bytes(macToWire(peer.mac))
      .u8(addressTypeToWire(this.own.type))
      .bytes(encodeWithEventLength(parameters));
    await this.#syncScanning();
    await this.#syncAdvertising().catch(ignore);
    this.#demandRoom();
    try {
      await this.host.commands.run(Op.LeCreateConnection, command.done());
    } catch (error) {
      if (this.#advertised && !this.#exclusiveDial && hasStatus(error, Status.CommandDisallowed, ...OUT_OF_LINKS)) {
        this.#exclusiveDial = true;
        return this.#createConnection(peer, parameters);
      }
      this.#noteCeiling(error);
      throw error;
    }
  }

  /** The link may complete while the cancellation is on its way; then the dial has succeeded. */
  async #cancelDial(outcome: Promise<Link>, cause: unknown): Promise<Link> {
    await this.host.commands.run(Op.LeCreateConnectionCancel).catch(ignore);
    const unanswered = (): Error => new LinkError('PEER_ABSENT', 'the dial was not confirmed as cancelled');
    return within(outcome, CANCEL_TIMEOUT_MS, unanswered, this.host.clock).catch(() => Promise.reject(cause));
  }

  async #syncScanning(): Promise<void> {
    const wanted = this.wishes.scanning && !this.#dialling;
    if (wanted === this.#scanning) return;
    const { commands } = this.host;
    if (wanted) {
      const parameters = new Writer().u8(ACTIVE_SCAN).le16(SCAN_INTERVAL, SCAN_WINDOW);
      await commands.run(Op.LeSetScanParameters, parameters.u8(addressTypeToWire(this.own.type), 0).done());
    }
    await commands.run(Op.LeSetScanEnable, Buffer.of(Number(wanted), 0));
    this.#scanning = wanted;
  }

  async #syncAdvertising(): Promise<void> {
    const advertisement = this.#dialling && this.#exclusiveDial ? undefined : this.wishes.advertisement;
    // With no room for a link we stay visible, so that neighbours know to wait for their turn.
    const lastIsPromised = this.#dialling && this.host.links.size + 1 >= this.wishes.maxLinks;
    const type = this.full || lastIsPromised ? AdvertisingType.NonConnectable : AdvertisingType.Connectable;
    if (advertisement === this.#advertised?.advertisement && (!advertisement || type === this.#advertised?.type))
      return;
    const { commands } = this.host;
    if (this.#advertised) {
      await commands.run(Op.LeSetAdvertisingEnable, Buffer.of(0)).catch((error: unknown) => {
        // Some controllers say this of advertising that a connection has just ended.
        if (!hasStatus(error, Status.CommandDisallowed)) throw error;
      });
      this.#advertised = undefined;
    }
    if (!advertisement) return;
    const { data, scanResponse } = encodeAdvertisement(advertisement);
    const parameters = new Writer()
      .le16(ADVERTISING_INTERVAL, ADVERTISING_INTERVAL)
      .u8(type, addressTypeToWire(this.own.type))
      .bytes(Buffer.alloc(7))
      .u8(ALL_ADVERTISING_CHANNELS, 0);
    await commands.run(Op.LeSetAdvertisingParameters, parameters.done());
    await commands.run(Op.LeSetAdvertisingData, data);
    await commands.run(Op.LeSetScanResponseData, scanResponse);
    // Set first: a central may connect, and so clear this, before the command's caller resumes.
    this.#advertised = { advertisement, type };
    await commands.run(Op.LeSetAdvertisingEnable, Buffer.of(1)).catch((error: unknown) => {
      this.#advertised = undefined;
      if (!this.#dialling) this.#noteCeiling(error);
      throw error;
    });
  }

  #demandRoom(): void {
    if (this.full) throw new LinkError('TOO_MANY_LINKS', `the adapter already has ${this.host.links.size} links`);
  }

  #noteCeiling(error: unknown): void {
    const links = this.host.links.size;
    if (links > 0 && hasStatus(error, ...OUT_OF_LINKS)) this.#ceiling = links;
  }

  #try(change: () => Promise<void>): Promise<boolean> {
    return change().then(
      () => true,
      () => false,
    );
  }

  #inTurn(change: () => Promise<void>): Promise<void> {
    const done = this.#changes.then(change);
    this.#changes = done.catch(ignore);
    return done;
  }
}

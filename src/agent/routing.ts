import { type Eid, nodeOf } from '../bundle/eid.js';
import type { Entry } from '../store/store.js';
import type { Contact } from './contacts.js';
import { MAX_PATH, type Reach } from './news.js';

const MAX_CACHED_DESTINATIONS = 4096;
/** After a route is lost, longer ones are distrusted this long: they may be echoes of the lost one. */
const HOLD_DOWN_MS = 1500;

/** An open link, as routing sees it. */
export interface Route {
  readonly contact: Contact;
  readonly peerName: string;
  readonly peer: { kin?: string };
  /** The node at the far end: a session names it, and on a raw link its bundles show it. */
  readonly peerNode: Eid | undefined;
  readonly isSession: boolean;
  /** Whether the peer takes bundles for nodes that it cannot reach now. */
  readonly carries: boolean;
  /** What the peer says it reaches. */
  readonly learned: readonly Reach[];
  /** The last bundle that was stored before the link opened. */
  readonly openedAfter: number;
  /** Held bundles that this link is not to carry. */
  readonly refused: ReadonlySet<number>;
}

/** One way to a set of EIDs. Its path starts with the peer, where that is known. */
interface Way<R> extends Reach {
  route: R;
  kind: 'peer' | 'configured' | 'learned';
}

export function isUsable({ state, inWindow }: Contact): boolean {
  return state === 'started' && inWindow;
}

export function reaches({ reaches }: Contact, destination: Eid): boolean {
  return reaches.some((pattern) => pattern.matches(destination));
}

function waysOver<R extends Route>(route: R): Way<R>[] {
  const { contact, peerNode, isSession, learned } = route;
  const path = peerNode ? [peerNode] : [];
  const ways: Way<R>[] = contact.reaches.map((pattern) => ({ route, pattern, path, kind: 'configured' }));
  if (peerNode && (isSession || reaches(contact, peerNode))) {
    const text = peerNode.startsWith('ipn:') ? `${peerNode.slice(0, -1)}*` : `${peerNode}*`;
    const matches = (eid: Eid): boolean => nodeOf(eid) === peerNode && (isSession || reaches(contact, eid));
    ways.push({ route, pattern: { text, breadth: Number.NEGATIVE_INFINITY, matches }, path, kind: 'peer' });
  }
  for (const reach of learned)
    ways.push({ route, pattern: reach.pattern, path: [...path, ...reach.path], kind: 'learned' });
  return ways;
}

/** The more specific first, then the shorter. */
function compare(a: Reach, b: Reach): number {
  const [x, y] = [a.pattern.breadth, b.pattern.breadth];
  return Number(x > y) - Number(x < y) || Math.max(1, a.path.length) - Math.max(1, b.path.length);
}

/** Picks the link for each bundle, among those usable now, and says what this node reaches. */
export class Router<R extends Route> {
  readonly routes = new Set<R>();
  #ways: Way<R>[] | undefined;
  readonly #ranked = new Map<Eid, Way<R>[]>();
  /** By pattern: the shortest recent path, and when it was lost. */
  readonly #shortest = new Map<string, { hops: number; lost: number | undefined }>();

  constructor(private readonly now: () => number) {}

  /** To be called when a link, a contact's state, a window or a peer's routes have changed. */
  forget(): void {
    this.#ways = undefined;
    this.#ranked.clear();
  }

  /** Whether a hold-down has run out, so that `forget` is due. */
  get stale(): boolean {
    const now = this.now();
    return [...this.#shortest.values()].some(({ lost }) => lost !== undefined && now - lost >= HOLD_DOWN_MS);
  }

  /**
   * Whether this link should take the bundle over, or be given a copy to carry. Links that tie are
   * all chosen, and the first to ask has it.
   */
  chooses(route: R, entry: Entry): 'hand over' | 'copy' | undefined {
    const open = this.#rank(entry.destination).filter(
      (way) => !way.route.refused.has(entry.id) && !this.#leadsBack(way, entry),
    );
    const [best] = open;
    if (best) return open.some((way) => way.route === route && compare(way, best) === 0) ? 'hand over' : undefined;
    return route.carries && route.peerName !== entry.origin && !route.refused.has(entry.id) ? 'copy' : undefined;
  }

  /** The links that tie as the best way to a destination. */
  routesTo(destination: Eid): R[] {
    const ranked = this.#rank(destination);
    return ranked.filter((way) => compare(way, ranked[0] as Way<R>) === 0).map(({ route }) => route);
  }

  /** Whether any usable link leads to a destination over this contact. */
  leadsTo(contact: Contact, destination: Eid): boolean {
    return this.#rank(destination).some(({ route }) => route.contact === contact);
  }

  /** What to tell a peer: our best way to each pattern, unless it runs through that peer. */
  reachesFor(peer: Eid): Reach[] {
    const best = new Map<string, Way<R>>();
    for (const way of this.#allWays()) {
      // A raw contact reaches everything only for want of knowing better.
      if (way.pattern.text === '*' && !way.route.isSession) continue;
      const rival = best.get(way.pattern.text);
      if (!rival || way.path.length < rival.path.length) best.set(way.pattern.text, way);
    }
    return [...best.values()].filter(({ path }) => path.length <= MAX_PATH && !path.includes(peer));
  }

  /** Only a later session, whose peer has itself said that it has a way, may have a bundle back. */
  #leadsBack({ route, kind, pattern }: Way<R>, entry: Entry): boolean {
    // It may have come from another program on that host, so only a default route is barred.
    if (route.peer.kin === entry.origin && pattern.text === '*') return true;
    return route.peerName === entry.origin && (kind !== 'learned' || entry.id > route.openedAfter);
  }

  #allWays(): Way<R>[] {
    if (this.#ways) return this.#ways;
    const ways = [...this.routes].filter(({ contact }) => isUsable(contact)).flatMap(waysOver);
    const hopsNow = new Map<string, number>();
    for (const { pattern, path, kind } of ways) {
      if (kind !== 'configured')
        hopsNow.set(pattern.text, Math.min(path.length, hopsNow.get(pattern.text) ?? path.length));
    }
    const now = this.now();
    for (const [text, shortest] of this.#shortest) {
      if ((hopsNow.get(text) ?? Number.POSITIVE_INFINITY) > shortest.hops) shortest.lost ??= now;
      if (shortest.lost !== undefined && now - shortest.lost >= HOLD_DOWN_MS) this.#shortest.delete(text);
    }
    for (const [text, hops] of hopsNow) {
      if (hops <= (this.#shortest.get(text)?.hops ?? hops)) this.#shortest.set(text, { hops, lost: undefined });
    }
    this.#ways = ways.filter(
      ({ kind, pattern, path }) => kind !== 'learned' || path.length <= (this.#shortest.get(pattern.text)?.hops ?? 0),
    );
    return this.#ways;
  }

  #rank(destination: Eid): Way<R>[] {
    let ranked = this.#ranked.get(destination);
    if (ranked) return ranked;
    ranked = this.#allWays()
      .filter(({ pattern }) => pattern.matches(destination))
      .sort(compare);
    if (this.#ranked.size >= MAX_CACHED_DESTINATIONS) this.#ranked.clear();
    this.#ranked.set(destination, ranked);
    return ranked;
  }
}

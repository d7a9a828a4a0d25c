import type { Eid } from '../bundle/eid.js';
import { nodeOf } from '../bundle/eid.js';
import type { Entry } from '../store/store.js';
import type { Contact } from './contacts.js';

const MAX_CACHED_DESTINATIONS = 4096;

/** An open link, as routing sees it. */
export interface Route {
  readonly contact: Contact;
  readonly peerName: string;
  /** The node at the far end, once its bundles have shown that. */
  readonly peerNode: Eid | undefined;
  /** Held bundles that this link cannot carry. */
  readonly refused: ReadonlySet<number>;
}

export function isUsable({ state, inWindow }: Contact): boolean {
  return state === 'started' && inWindow;
}

/** How closely a contact's patterns fit a destination: lower is better, undefined is not at all. */
export function breadthFor({ reaches }: Contact, destination: Eid): number | undefined {
  const fitting = reaches.filter((pattern) => pattern.matches(destination));
  return fitting.length > 0 ? Math.min(...fitting.map(({ breadth }) => breadth)) : undefined;
}

/** Picks the link for each bundle: the most specific of those that are usable now. */
export class Router<R extends Route> {
  readonly routes = new Set<R>();
  readonly #ranked = new Map<Eid, { route: R; rank: number }[]>();

  /** To be called when a link, a contact's state or a window has changed. */
  forget(): void {
    this.#ranked.clear();
  }

  /** Links that tie are all chosen, and the first to ask takes the bundle. */
  chooses(route: R, entry: Entry): boolean {
    const open = this.#rank(entry.destination).filter(
      (each) => each.route.peerName !== entry.origin && !each.route.refused.has(entry.id),
    );
    return open.some((each) => each.route === route && each.rank === open[0]?.rank);
  }

  #rank(destination: Eid): { route: R; rank: number }[] {
    let ranked = this.#ranked.get(destination);
    if (ranked) return ranked;
    ranked = [...this.routes]
      .flatMap((route) => {
        const breadth = isUsable(route.contact) ? breadthFor(route.contact, destination) : undefined;
        if (breadth === undefined) return [];
        return { route, rank: route.peerNode === nodeOf(destination) ? Number.NEGATIVE_INFINITY : breadth };
      })
      .sort((a, b) => Number(a.rank > b.rank) - Number(a.rank < b.rank));
    if (this.#ranked.size >= MAX_CACHED_DESTINATIONS) this.forget();
    this.#ranked.set(destination, ranked);
    return ranked;
  }
}

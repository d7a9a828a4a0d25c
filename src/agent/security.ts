import { BundleError } from '../base/errors.js';
import type { Steps } from '../base/steps.js';
import { accept, type Bundle, protect, ruleFor, type Sink } from '../bundle/bpsec/rules.js';
import { isSecurityBlock } from '../bundle/bpsec/security-block.js';
import { BlockType, type Head } from '../bundle/bundle.js';
import { Reason } from '../bundle/report.js';
import type { Spool, StoredPayload } from '../store/body.js';
import type { Core } from './core.js';
import { deletedOnArrival } from './deletion.js';
import { isLocal } from './dispatch.js';

/* BPSec at the two ends of a bundle's way. A relay has nothing to do. */

const REASONS: Record<string, number> = {
  SECURITY_MISSING: Reason.MissingSecurityOperation,
  SECURITY_UNKNOWN: Reason.UnknownSecurityOperation,
  SECURITY_CONFLICT: Reason.ConflictingSecurityOperation,
};

type Stored = Bundle<StoredPayload>;

/** Lends a sink to `work`. What was written to it is freed afterwards, unless a bundle has taken it. */
function* withSink<T>(core: Core, work: (sink: Sink<StoredPayload>) => Steps<T>): Steps<T> {
  let spool: Spool | undefined;
  // It takes the place of a payload of the same size, which the quota has covered.
  const opened = (): Spool => (spool ??= Object.assign(core.store.spool(), { claimed: true }));
  try {
    return yield* work({ write: (chunk) => opened().write(chunk), finish: () => opened().finish().payload });
  } finally {
    spool?.close();
  }
}

/** Applies the rule for a new bundle, if there is one, and has `keep` store the result. */
export function* protecting<T>(core: Core, bundle: Stored, keep: (secured: Stored) => Steps<T>): Steps<T> {
  const { primary, blocks } = bundle.head;
  const rule = isLocal(core, primary.destination) ? undefined : ruleFor(core.rules, primary);
  if (!rule) return yield* keep(bundle);
  const names = blocks.filter(({ type }) => type === BlockType.FileName).map(({ number }) => number);
  return yield* withSink(core, function* (sink) {
    return yield* keep(yield* protect(bundle, names, rule, sink));
  });
}

/** Whether a whole bundle that has arrived must pass through `accepting`. */
export function needsAccepting(core: Core, { primary, blocks }: Head): boolean {
  return (
    isLocal(core, primary.destination) && (blocks.some(isSecurityBlock) || ruleFor(core.rules, primary) !== undefined)
  );
}

/** Decrypts and verifies a bundle for this node, and has `keep` store the result. One that fails is deleted. */
export function* accepting(core: Core, bundle: Stored, keep: (plain: Stored) => void): Steps<void> {
  if (!needsAccepting(core, bundle.head)) return keep(bundle);
  yield* withSink(core, function* (sink) {
    let plain: Stored;
    try {
      plain = yield* accept(bundle, ruleFor(core.rules, bundle.head.primary), sink);
    } catch (error) {
      if (!(error instanceof BundleError)) throw error;
      throw deletedOnArrival(core, bundle.head, REASONS[error.code] ?? Reason.FailedSecurityOperation, error.message);
    }
    keep(plain);
  });
}

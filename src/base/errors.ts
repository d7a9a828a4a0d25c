/** Every error that bpble raises on purpose. Match on `code`; the message is for people. */
export class BpbleError extends Error {
  readonly code: string;

  constructor(code: string, message: string, options?: ErrorOptions) {
    super(message, options);
    this.name = new.target.name;
    this.code = code;
  }
}

/** A value from the caller, the command line or a config file is malformed. */
export class InputError extends BpbleError {}

/** A bundle is malformed, or policy does not admit it. */
export class BundleError extends BpbleError {}

/** A contact does not exist, or cannot make the transition asked of it. */
export class ContactError extends BpbleError {}

/** The store is full, locked, damaged or of a newer format. */
export class StoreError extends BpbleError {}

/** An adapter, link, channel or session failed. */
export class LinkError extends BpbleError {}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of one of our errors, or of a system error. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

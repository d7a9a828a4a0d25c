/// <reference types="node" preserve="true" />
export { BpbleError, BundleError, ContactError, InputError, LinkError, StoreError } from './base/errors.js';
export type { Logger } from './base/log.js';
export type { ClaLink } from './cla/foreign-port.js';
export { connect } from './daemon/remote.js';
export type { Abortable, Content, NodeClient, Sent } from './node/client.js';
export type { Delivery } from './node/delivery.js';
export { type BleControl, type EmbeddedNode, openNode } from './node/embedded.js';
export { openBleCla, type StandaloneCla, type StandaloneClaOptions } from './node/standalone.js';
export type * from './node/types.js';

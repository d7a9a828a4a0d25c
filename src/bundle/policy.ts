import { BundleError } from '../base/errors.js';
import { printable } from '../base/log.js';
import { contentOf, findBlock } from './blocks.js';
import { isEncrypted, PRIMARY_NUMBER, targetsOf } from './bpsec/security-block.js';
import {
  ANY_REPORT,
  type Block,
  BlockFlag,
  BlockType,
  BundleFlag,
  type Head,
  hasFlag,
  STANDARD_BLOCKS,
} from './bundle.js';
import { CrcType } from './crc.js';
import { isNull, isWellFormed } from './eid.js';

function signsPrimary(block: Block): boolean {
  return block.type === BlockType.Integrity && targetsOf(block).has(PRIMARY_NUMBER);
}

/** Where a well-built bundle departs from RFC 9171 in a way that we can live with. */
export function warningsFor(head: Head): string[] {
  const { primary, blocks } = head;
  const warnings: string[] = [];
  if (primary.crcType === CrcType.None && !blocks.some(signsPrimary)) warnings.push('the primary block has no CRC');
  if (primary.creationTime === 0 && !findBlock(head, BlockType.Age)) {
    warnings.push('the creation time is 0 and there is no age block');
  }
  if (blocks.some(({ number }) => number === 0)) warnings.push('an extension block has the number 0');
  for (const eid of new Set([primary.destination, primary.source, primary.reportTo])) {
    if (!isWellFormed(eid)) warnings.push(`${printable(eid)} is not of the form dtn://node/service`);
  }
  const asksForReports =
    hasFlag(primary, ANY_REPORT) ||
    [...blocks, head.payload].some((block) => hasFlag(block, BlockFlag.ReportIfUnknown));
  if (isNull(primary.source) && (asksForReports || !hasFlag(primary, BundleFlag.MustNotFragment))) {
    warnings.push('an anonymous bundle allows fragmentation or asks for reports');
  }
  if (hasFlag(primary, BundleFlag.AdminRecord) && asksForReports)
    warnings.push('an administrative record asks for reports');
  for (const block of blocks) {
    const garbled = STANDARD_BLOCKS.includes(block.type) && contentOf(block) === undefined;
    if (garbled && !isEncrypted(head, block.number))
      warnings.push(`block ${block.number} of type ${block.type} cannot be decoded`);
  }
  return warnings;
}

export function enforceStrict(warnings: string[]): void {
  if (warnings.length > 0) throw new BundleError('STRICT_POLICY', `refused by strict policy: ${warnings.join('; ')}`);
}

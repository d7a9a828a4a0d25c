import { createPublicKey, type KeyObject, randomBytes, sign, X509Certificate } from 'node:crypto';
import { AsnConvert, OctetString } from '@peculiar/asn1-schema';
import * as pkix from '@peculiar/asn1-x509';
import { fromBER, IA5String } from 'asn1js';
import { type Eid, parseEid } from '../bundle/eid.js';

/* Certificates in the profile of RFC 9174, 4.4.2. */

const COMMON_NAME = '2.5.4.3';
const BUNDLE_EID = '1.3.6.1.5.5.7.8.11';
const BUNDLE_SECURITY = '1.3.6.1.5.5.7.3.35';
/** The last is RFC 5280's "no well-defined expiration date". */
const ALWAYS = { notBefore: new Date(0), notAfter: new Date('9999-12-31T23:59:59Z') };

const arrayBuffer = (bytes: Buffer): ArrayBuffer => new Uint8Array(bytes).buffer;

function extension(extnID: string, value: object): pkix.Extension {
  return new pkix.Extension({ extnID, extnValue: new OctetString(AsnConvert.serialize(value)) });
}

/** A self-signed certificate for an Ed25519 key, in PEM. */
export function issueCertificate(key: KeyObject, node: Eid): string {
  const spki = createPublicKey(key).export({ type: 'spki', format: 'der' });
  const subjectPublicKeyInfo = AsnConvert.parse(spki, pkix.SubjectPublicKeyInfo);
  const { algorithm } = subjectPublicKeyInfo;
  const commonName = new pkix.AttributeTypeAndValue({
    type: COMMON_NAME,
    value: new pkix.AttributeValue({ utf8String: 'bpble' }),
  });
  const name = new pkix.Name([new pkix.RelativeDistinguishedName([commonName])]);
  const otherName = new pkix.OtherName({ typeId: BUNDLE_EID, value: new IA5String({ value: node }).toBER() });
  const tbsCertificate = new pkix.TBSCertificate({
    version: pkix.Version.v3,
    serialNumber: arrayBuffer(Buffer.concat([Buffer.of(1), randomBytes(8)])),
    signature: algorithm,
    issuer: name,
    validity: new pkix.Validity(ALWAYS),
    subject: name,
    subjectPublicKeyInfo,
    extensions: new pkix.Extensions([
      extension(pkix.id_ce_subjectAltName, new pkix.SubjectAlternativeName([new pkix.GeneralName({ otherName })])),
      extension(
        pkix.id_ce_extKeyUsage,
        new pkix.ExtendedKeyUsage([BUNDLE_SECURITY, pkix.id_kp_serverAuth, pkix.id_kp_clientAuth]),
      ),
    ]),
  });
  const signatureValue = arrayBuffer(sign(null, Buffer.from(AsnConvert.serialize(tbsCertificate)), key));
  const certificate = new pkix.Certificate({ tbsCertificate, signatureAlgorithm: algorithm, signatureValue });
  return new X509Certificate(Buffer.from(AsnConvert.serialize(certificate))).toString();
}

/** The NODE-IDs of a certificate (4.4.1). */
export function nodeIdsIn(der: Buffer): Eid[] {
  const { extensions } = AsnConvert.parse(der, pkix.Certificate).tbsCertificate;
  const names = extensions?.find(({ extnID }) => extnID === pkix.id_ce_subjectAltName);
  return [...(names ? AsnConvert.parse(names.extnValue, pkix.SubjectAlternativeName) : [])].flatMap(({ otherName }) => {
    const text = otherName?.typeId === BUNDLE_EID ? fromBER(otherName.value).result : undefined;
    try {
      return text instanceof IA5String ? parseEid(text.getValue()) : [];
    } catch {
      return [];
    }
  });
}

import { messageOf } from '../../src/base/errors.js';
import { datesOf, readCertificate, type CertificateFiles } from '../config/read-certificate.js';
import { findingsOf, type Finding } from './finding.js';

const { ok, problem, refusal } = findingsOf('certificate');

export function checkCertificate(files: CertificateFiles): Finding {
  let certificate;
  try {
    ({ certificate } = readCertificate(files));
  } catch (error) {
    return refusal(messageOf(error));
  }
  const { subjectAltName, validTo } = certificate;
  const dates = datesOf(certificate);
  if (dates)
    return problem(
      `the certificate in ${files.certFile} ${dates.text}`,
      'renew it; the agent needs no restart',
    );
  if (!subjectAltName) {
    return problem(
      `the certificate in ${files.certFile} has no subjectAltName, so browsers refuse it`,
      "issue it again, with this node's host name as a subjectAltName",
    );
  }
  return ok(
    `it matches its key, names ${subjectAltName}, and is valid until ${new Date(validTo).toISOString()}`,
  );
}

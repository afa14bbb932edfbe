/** The methods that only read (RFC 9110 §9.2.1), apart from TRACE. */
export const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS'];

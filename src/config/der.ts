/** Just enough of ASN.1 (X.690 §8.1) to find certificates in a container. Node has no reader for PKCS#7. */

export interface Element {
  tag: number;
  /** The element with its header, and what is inside it. */
  whole: Buffer;
  content: Buffer;
}

/** Real containers nest about ten deep. */
const DEEPEST = 32;

/** The element that `bytes` start with. Undefined when it is cut off. */
function firstElement(bytes: Buffer, depth = 0): Element | undefined {
  const [tag, first] = bytes;
  if (tag === undefined || first === undefined || first > 0x84 || depth > DEEPEST) return undefined;
  // Java's tools leave the length open, and end the element with two zero bytes.
  if (first === 0x80) {
    let end = 2;
    while (bytes[end] !== 0) {
      const child = firstElement(bytes.subarray(end), depth + 1);
      if (!child) return undefined;
      end += child.whole.length;
    }
    if (bytes[end + 1] !== 0) return undefined;
    return { tag, whole: bytes.subarray(0, end + 2), content: bytes.subarray(2, end) };
  }
  const start = first > 0x80 ? 2 + first - 0x80 : 2;
  if (start > bytes.length) return undefined;
  const end = start + (first > 0x80 ? bytes.readUIntBE(2, start - 2) : first);
  return end > bytes.length ? undefined : { tag, whole: bytes.subarray(0, end), content: bytes.subarray(start, end) };
}

/** The elements that follow each other in `bytes`. Undefined when one is cut off. Trailing line ends are let pass. */
export function elementsOf(bytes: Buffer): Element[] | undefined {
  const elements: Element[] = [];
  const last = bytes.findLastIndex((byte) => byte !== 0x0a && byte !== 0x0d);
  for (let start = 0; start <= last; ) {
    const element = firstElement(bytes.subarray(start));
    if (!element) return undefined;
    elements.push(element);
    start += element.whole.length;
  }
  return elements;
}

export function childrenOf(element: Element | undefined): Element[] {
  return (element && elementsOf(element.content)) ?? [];
}

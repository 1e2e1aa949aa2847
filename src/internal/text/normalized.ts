/** No language puts this many marks on one letter. `normalize` sorts them in quadratic time. */
const PILE_OF_MARKS = /(\p{M}{100,})/u;

/** The text in Unicode form NFC, in linear time. A run of 100 marks or more is left as it is. */
export function normalized(text: string): string {
  if (text.length < 100) return text.normalize();
  return text.split(PILE_OF_MARKS).map((piece, i) => i % 2 ? piece : piece.normalize()).join("");
}

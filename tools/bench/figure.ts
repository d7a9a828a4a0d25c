export interface Figure {
  name: string;
  value: number;
  /** A limit or baseline from the same run, for comparison. */
  beside?: string;
  /** The target: it must not be above the one, nor below the other. */
  most?: number;
  least?: number;
}

export const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1] as number;

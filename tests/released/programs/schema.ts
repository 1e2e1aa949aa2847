/** A Standard Schema of `T`, which is quicker to compile than one of a library. */
export declare function schema<T>(): {
  "~standard": { validate(value: unknown): { value: T }; types?: { input: T; output: T } };
};

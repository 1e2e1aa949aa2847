/** The buckets that `testStore` has made. `aggregate` works on them without `ordered`. */
export const testStores: WeakSet<object> = /* @__PURE__ */ new WeakSet();

/** The formats of JSON Lines that `Store.import` reads and `Store.export` writes. */
export const EXCHANGE_FORMATS = ["walctl", "waly", "sentinel"] as const;
export type ExchangeFormat = typeof EXCHANGE_FORMATS[number];

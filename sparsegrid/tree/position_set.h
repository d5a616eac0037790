/* A hash set of positions. Each bucket covers 64 neighbours with a bit each, since a grid's points come in runs. */
#include <stdint.h>
#include <stdlib.h>

typedef struct {
    int64_t word; /* position / 64 */
    uint64_t bits; /* 0 in an empty bucket */
} Bucket;

typedef struct {
    Bucket *buckets;
    size_t size, used; /* size is a power of two, or 0 at first */
} PositionSet;

static inline Bucket *bucket_of(const PositionSet *set, int64_t word) {
    for (size_t i = (uint64_t)word * 0x9E3779B97F4A7C15u >> 32;; i++) {
        Bucket *bucket = set->buckets + (i & (set->size - 1));
        if (bucket->word == word || !bucket->bits) return bucket;
    }
}

static int grow_set(PositionSet *set) {
    PositionSet larger = {NULL, set->size ? 4 * set->size : 1024, set->used};
    if (!(larger.buckets = calloc(larger.size, sizeof(Bucket)))) return -1;
    for (size_t i = 0; i < set->size; i++)
        if (set->buckets[i].bits) *bucket_of(&larger, set->buckets[i].word) = set->buckets[i];
    free(set->buckets);
    *set = larger;
    return 0;
}

/* 1 if the position is new, 0 if it was there, and -1 without memory. */
static inline int add_position(PositionSet *set, int64_t position) {
    if (2 * set->used >= set->size && grow_set(set) < 0) return -1;
    Bucket *bucket = bucket_of(set, position >> 6);
    const uint64_t bit = (uint64_t)1 << (position & 63);
    if (bucket->bits & bit) return 0;
    set->used += !bucket->bits;
    bucket->word = position >> 6, bucket->bits |= bit;
    return 1;
}

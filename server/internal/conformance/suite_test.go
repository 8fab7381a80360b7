package conformance

import (
	"context"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/services"
	"github.com/caravanfs/caravanfs/server/internal/pgs3"
)

// A subject is one new store, as two servers have it. The embedded one has only one.
type subject struct {
	one, other kv.Shared
	dumper     kv.Dumper
	reclaim    func(context.Context) (int64, error)
	// size is what it takes on its disk, or in its bucket.
	size func() int64
}

var suite = map[string]func(*testing.T, subject){
	"IsAnOrderedMap":                       isAnOrderedMap,
	"ScansPastEveryPage":                   scansPastEveryPage,
	"RefusesABadBatchWhole":                refusesABadBatchWhole,
	"SectionsExcludeEachOther":             sectionsExcludeEachOther,
	"FailedSectionKeepsItsWrites":          failedSectionKeepsItsWrites,
	"WatchersHearOfBatches":                watchersHearOfBatches,
	"SoleLeaseExcludesAllOthers":           soleLeaseExcludesAllOthers,
	"DumpIsOfOneMoment":                    dumpIsOfOneMoment,
	"ReclaimsRoomUnderReaders":             reclaimsRoomUnderReaders,
	"KeepsOneLogOrder":                     keepsOneLogOrder,
	"QuotaHoldsForAllWritersTogether":      quotaHoldsForAllWritersTogether,
	"DeletedVolumeEndsAndLeavesNothing":    deletedVolumeEndsAndLeavesNothing,
	"ReleasedPinStaysSoUntilItsCacheMoves": releasedPinStaysSoUntilItsCacheMoves,
	"PromisesHoldUntilCollected":           promisesHoldUntilCollected,
	"CollectionKeepsWhatItMustAndNoMore":   collectionKeepsWhatItMustAndNoMore,
	"HistoryCostsAboutWhatChanged":         historyCostsAboutWhatChanged,
	"DeltasNeverOutlastTheirBases":         deltasNeverOutlastTheirBases,
	"ReadOfACollectedStateIsNotConfirmed":  readOfACollectedStateIsNotConfirmed,
}

func TestEmbedded(t *testing.T) {
	for name, test := range suite {
		t.Run(name, func(t *testing.T) {
			log, err := seglog.Open(faultdisk.New(1), seglog.Options{SegmentSize: 256 << 10})
			check(t, err)
			t.Cleanup(func() { check(t, log.Close()) })
			shared := kv.Share(log)
			test(t, subject{shared, shared, log, log.Reclaim, func() int64 { return log.Usage().Disk }})
		})
	}
}

func TestPostgresAndS3(t *testing.T) {
	running := cfstest.NewServices(t)
	for name, test := range suite {
		t.Run(name, func(t *testing.T) {
			place := newPlace(t, running)
			one, other := open(t, place, 0), open(t, place, 0)
			test(t, subject{one, other, other, other.Reclaim, func() int64 { return bucketSize(t, place) }})
		})
	}
	for name, test := range faults {
		t.Run(name, func(t *testing.T) {
			defer running.S3.Fail(services.S3Healthy)
			test(t, newPlace(t, running))
		})
	}
}

func newPlace(t *testing.T, running *cfstest.Services) *services.Store {
	place, err := running.Services.NewStore()
	check(t, err)
	return place
}

func optionsFor(place *services.Store) pgs3.Options {
	return pgs3.Options{Database: place.Meta, Bucket: place.Blobs(), Endpoint: place.S3.Endpoint}
}

func open(t *testing.T, place *services.Store, patience time.Duration) *pgs3.Store {
	o := optionsFor(place)
	o.Patience = patience
	s, err := pgs3.Open(o)
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func bucketSize(t *testing.T, place *services.Store) (total int64) {
	objects, err := place.Objects()
	check(t, err)
	for name, size := range objects {
		if strings.Contains(name, "/packs/") {
			total += size
		}
	}
	return total
}

var check = cfstest.Check

func noise(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return data
}

func batch(changes ...kv.Change) *kv.Batch { return &kv.Batch{Changes: changes} }

func put(key, value string) kv.Change {
	return kv.Change{Action: kv.Put, Key: []byte(key), Value: []byte(value)}
}

func blob(key string, value []byte) kv.Change {
	return kv.Change{Action: kv.PutBlob, Key: []byte(key), Value: value}
}

func want(t *testing.T, s kv.Store, key string, value []byte) {
	t.Helper()
	if got, err := s.Get([]byte(key)); err != nil || string(got) != string(value) {
		t.Fatalf("%q has %.20q (%v), want %.20q", key, got, err, value)
	}
}

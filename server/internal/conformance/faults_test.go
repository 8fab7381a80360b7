package conformance

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/services"
	"github.com/caravanfs/caravanfs/server/internal/pgs3"
)

// faults are for what only a store on other machines can meet.
var faults = map[string]func(*testing.T, *services.Store){
	"NeighboursShareAnObjectAndARead":    neighboursShareAnObjectAndARead,
	"FailingS3IsUnavailableNotDamaged":   failingS3IsUnavailableNotDamaged,
	"ChangedOrLostObjectIsDamage":        changedOrLostObjectIsDamage,
	"SectionThatStandsStillIsEnded":      sectionThatStandsStillIsEnded,
	"CrashOfPostgresEndsLeasesOnly":      crashOfPostgresEndsLeasesOnly,
	"CopyOfTheDatabaseDeletesNothing":    copyOfTheDatabaseDeletesNothing,
	"StoresInOneBucketLeaveEachOther":    storesInOneBucketLeaveEachOther,
	"WrongPlaceOrNewerFormatIsRefused":   wrongPlaceOrNewerFormatIsRefused,
	"DatabaseThatWasPutBackEndsAVolume":  databaseThatWasPutBackEndsAVolume,
	"ServersThatStartAtOnceMakeOneStore": serversThatStartAtOnceMakeOneStore,
}

// short is the patience for tests that wait it out. On a busy machine a healthy request may then fail, and is repeated.
const short = 400 * time.Millisecond

func persist(t *testing.T, what string, try func() error) {
	t.Helper()
	cfstest.Eventually(t, what, func() bool { return try() == nil })
}

func openImpatient(t *testing.T, place *services.Store) (s *pgs3.Store) {
	o := optionsFor(place)
	o.Patience = short
	persist(t, "the store", func() (err error) {
		s, err = pgs3.Open(o)
		return err
	})
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func neighboursShareAnObjectAndARead(t *testing.T, place *services.Store) {
	s := open(t, place, 0)
	var (
		b    kv.Batch
		keys [][]byte
	)
	for i := range 200 {
		if b.PutBlob(fmt.Append(nil, i), noise(i, 2000)); i%2 == 0 {
			keys = append(keys, fmt.Append(nil, i))
		}
	}
	puts, gets := place.S3.Puts.Load(), place.S3.Gets.Load()
	check(t, s.Write(&b))
	for i, got := range s.GetAll(keys) {
		if got.Err != nil || !bytes.Equal(got.Value, noise(2*i, 2000)) {
			t.Fatalf("blob %d: %v", 2*i, got.Err)
		}
	}
	if puts, gets = place.S3.Puts.Load()-puts, place.S3.Gets.Load()-gets; puts != 1 || gets != 1 {
		t.Errorf("it took %d PUTs and %d GETs", puts, gets)
	}
}

func failingS3IsUnavailableNotDamaged(t *testing.T, place *services.Store) {
	patient, s := open(t, place, 0), openImpatient(t, place)
	check(t, patient.Write(batch(blob("old", noise(1, 5000)))))
	size := bucketSize(t, place)
	for _, fault := range []services.S3Fault{services.S3Busy, services.S3Silent, services.S3Forgetful} {
		place.S3.Fail(fault)
		read := make(chan error)
		go func() {
			_, err := s.Get([]byte("old"))
			read <- err
		}()
		for _, err := range []error{s.Write(batch(put("name", "x"), blob("new", noise(2, 5000)))), <-read} {
			if !errors.Is(err, kv.ErrUnavailable) || errors.Is(err, kv.ErrDamaged) {
				t.Errorf("fault %d: %v", fault, err)
			}
		}
		if written, err := patient.Has([]byte("name")); written || err != nil {
			t.Errorf("fault %d: the name came without its content (%v)", fault, err)
		}
	}
	place.S3.Fail(services.S3Healthy)
	check(t, place.Postgres.Exec(place.Meta, `update caravanfs_packs set made = made - interval '2 hours'`))
	_, err := patient.Reclaim(t.Context())
	if check(t, err); bucketSize(t, place) != size {
		t.Errorf("the failed writes have left %d bytes", bucketSize(t, place)-size)
	}
	want(t, patient, "old", noise(1, 5000))
}

func changedOrLostObjectIsDamage(t *testing.T, place *services.Store) {
	s := open(t, place, 0)
	check(t, s.Write(batch(blob("a", noise(1, 500)))))
	objects, err := place.Objects()
	check(t, err)
	for name, size := range objects {
		if !strings.Contains(name, "/packs/") {
			continue
		}
		for _, length := range []int64{size, size / 2, 5, -1} {
			if length < 0 {
				err = place.S3.Client.RemoveObject(t.Context(), place.Bucket, name, minio.RemoveObjectOptions{})
			} else {
				_, err = place.S3.Client.PutObject(t.Context(), place.Bucket, name, bytes.NewReader(noise(2, int(length))), length, minio.PutObjectOptions{DisableContentSha256: true})
			}
			check(t, err)
			if _, err := s.Get([]byte("a")); !errors.Is(err, kv.ErrDamaged) {
				t.Errorf("with %d bytes in the object: %v", length, err)
			}
		}
	}
	check(t, s.Write(batch(blob("b", noise(3, 500)))))
	_, err = s.Reclaim(t.Context())
	check(t, err)
	if _, err := s.Get([]byte("a")); !errors.Is(err, kv.ErrDamaged) {
		t.Errorf("after packs were merged: %v", err)
	}
	want(t, s, "b", noise(3, 500))
}

func sectionThatStandsStillIsEnded(t *testing.T, place *services.Store) {
	other, frozen := open(t, place, 0), openImpatient(t, place)
	var entered bool
	persist(t, "a section", func() error {
		err := frozen.Exclusive("turn", func(tx kv.Store) error {
			entered = true
			check(t, other.Exclusive("turn", func(tx kv.Store) error { return tx.Write(batch(put("a", "later"))) }))
			return tx.Write(batch(put("a", "stale")))
		})
		if !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("the section gave %v", err)
		} else if !entered {
			return err
		}
		return nil
	})
	want(t, other, "a", []byte("later"))
}

func crashOfPostgresEndsLeasesOnly(t *testing.T, place *services.Store) {
	check(t, place.Postgres.Exec(place.Meta, "alter database "+place.Bucket+" set synchronous_commit = off"))
	s := open(t, place, 0)
	held, release, err := s.Lease(t.Context(), "work", false)
	check(t, err)
	check(t, s.Write(batch(put("a", "1"), blob("b", []byte("2")))))
	place.Postgres.Crash()
	if _, err := s.Get([]byte("a")); !errors.Is(err, kv.ErrUnavailable) {
		t.Errorf("a read gave %v", err)
	}
	check(t, place.Postgres.Start())
	want(t, s, "a", []byte("1"))
	want(t, s, "b", []byte("2"))
	if err := release(); !errors.Is(err, kv.ErrUnavailable) || !errors.Is(context.Cause(held), kv.ErrUnavailable) {
		t.Errorf("the lease ended with %v and %v", err, context.Cause(held))
	}
}

func storesInOneBucketLeaveEachOther(t *testing.T, place *services.Store) {
	second, err := place.NewStore()
	check(t, err)
	second.Bucket = place.Bucket
	one, other := open(t, place, 0), open(t, second, 0)
	check(t, one.Write(batch(blob("a", []byte("1")))))
	_, err = other.Reclaim(t.Context())
	check(t, err)
	want(t, one, "a", []byte("1"))
}

func copyOfTheDatabaseDeletesNothing(t *testing.T, place *services.Store) {
	check(t, open(t, place, 0).Close())
	clone := *place
	clone.Meta = place.Postgres.URL("clone")
	check(t, place.Postgres.Exec(place.Postgres.URL("postgres"), "create database clone template "+place.Bucket))
	original, copied := open(t, place, 0), open(t, &clone, 0)
	check(t, original.Write(batch(blob("a", []byte("1")))))
	if _, err := copied.Reclaim(t.Context()); !errors.Is(err, pgs3.ErrCopy) {
		t.Errorf("in another database: %v", err)
	}
	_, err := original.Reclaim(t.Context())
	check(t, errors.Join(err, place.Postgres.Exec(place.Meta, `update caravanfs_format set generation = 0`)))
	if _, err := original.Reclaim(t.Context()); !errors.Is(err, pgs3.ErrCopy) {
		t.Errorf("in the same one, put back: %v", err)
	}
	check(t, place.Postgres.Exec(place.Meta, `update caravanfs_format set place = null`))
	_, err = original.Reclaim(t.Context())
	check(t, err)
	want(t, original, "a", []byte("1"))
}

func wrongPlaceOrNewerFormatIsRefused(t *testing.T, place *services.Store) {
	const secret = "s3cr3t"
	open(t, place, 0)
	refused := func(saying string, change func(*pgs3.Options)) {
		t.Helper()
		o := optionsFor(place)
		change(&o)
		if s, err := pgs3.Open(o); err == nil {
			t.Errorf("%+v was opened (%v)", o, s.Close())
		} else if text := err.Error(); !strings.Contains(text, saying) || strings.Contains(text, secret) || strings.Contains(text, "\n") {
			t.Errorf("got %q, want one line with %q", text, saying)
		}
	}
	refused("that it was made with", func(o *pgs3.Options) { o.Bucket += "/elsewhere" })
	refused("that it was made with", func(o *pgs3.Options) { o.Bucket += "-missing" })
	refused("write s3://BUCKET", func(o *pgs3.Options) { o.Bucket = place.Bucket })
	refused("write https://HOST", func(o *pgs3.Options) { o.Endpoint = strings.Replace(o.Endpoint, "//", "//me:"+secret+"@", 1) })
	refused("createdb", func(o *pgs3.Options) {
		o.Database = strings.Replace(place.Postgres.URL("none"), "@", ":"+secret+"@", 1)
	})
	refused("write postgres://", func(o *pgs3.Options) { o.Database = "postgres://me:" + secret + "%zz@" + place.Postgres.Addr })
	check(t, place.Postgres.Exec(place.Meta, `update caravanfs_format set version = 99`))
	refused("version 99); upgrade", func(*pgs3.Options) {})
}

func databaseThatWasPutBackEndsAVolume(t *testing.T, place *services.Store) {
	s := open(t, place, 0)
	v, _ := newVolume(t, subject{one: s, other: s})
	check(t, place.Postgres.Exec(place.Meta, `create table earlier as table caravanfs_records`))
	commit(t, v, creation("lost", store(t, v, 1)))
	v.Close()
	check(t, place.Postgres.Exec(place.Meta, `delete from caravanfs_records; insert into caravanfs_records table earlier`))
	// Another server takes the log past where it was.
	other := openVolume(t, s)
	commit(t, other, creation("a", store(t, other, 2)))
	commit(t, other, creation("b", store(t, other, 3)))
	if err := v.Refresh(); !errors.Is(err, kv.ErrUnavailable) || v.Err() == nil {
		t.Errorf("it goes on with %v", err)
	}
}

func serversThatStartAtOnceMakeOneStore(t *testing.T, place *services.Store) {
	o := optionsFor(place)
	o.Bucket += "-new/a prefix"
	var group errgroup.Group
	for range 3 {
		group.Go(func() error {
			s, err := pgs3.Open(o)
			if err != nil {
				return err
			}
			return s.Close()
		})
	}
	check(t, group.Wait())
	place.Bucket += "-new"
	if objects, err := place.Objects(); len(objects) != 1 {
		t.Errorf("the bucket has %v (%v)", objects, err)
	}
}

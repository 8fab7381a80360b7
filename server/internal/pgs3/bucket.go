package pgs3

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	amazon = "https://s3.amazonaws.com"
	// formatObject ties a folder of the bucket to its database.
	formatObject = "format"
	packFolder   = "packs/"
	attempts     = 4
	// slowest is the rate in bytes a second below which a transfer counts as stalled.
	slowest = 64 << 10
)

func packName(id int64) string { return fmt.Sprintf("%s%016x", packFolder, id) }

func parsePackName(name string) (id int64, ok bool) {
	id, err := strconv.ParseInt(strings.TrimPrefix(name, packFolder), 16, 64)
	return id, err == nil && packName(id) == name
}

// A bucket is one store's folder in S3.
type bucket struct {
	client       minio.Core
	transport    *http.Transport
	name, folder string
	region       string
	patience     time.Duration
}

func parseBucket(address string) (name, folder string, err error) {
	rest, isS3 := strings.CutPrefix(address, "s3://")
	name, folder, _ = strings.Cut(rest, "/")
	if !isS3 || s3utils.CheckValidBucketNameStrict(name) != nil || strings.ContainsAny(folder, "?#@") {
		return "", "", errors.New("--blobs: that is not a bucket's address; write s3://BUCKET or s3://BUCKET/PREFIX")
	}
	return name, path.Clean("/" + folder)[1:], nil
}

func parseEndpoint(endpoint string) (*url.URL, error) {
	if !strings.Contains(endpoint, "://") {
		endpoint = "https://" + endpoint
	}
	u, err := url.Parse(endpoint)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return nil, errors.New("--s3-endpoint: that is not a service's address; write https://HOST or http://HOST:PORT")
	}
	return u, nil
}

func openBucket(address, endpoint string, patience time.Duration) (b *bucket, err error) {
	b = &bucket{patience: patience, region: cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))}
	if b.name, b.folder, err = parseBucket(address); err != nil {
		return nil, err
	}
	service, err := parseEndpoint(cmp.Or(endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), amazon))
	if err != nil {
		return nil, err
	}
	keys := credentials.NewChainCredentials([]credentials.Provider{new(credentials.EnvAWS), new(credentials.EnvMinio), new(credentials.FileAWSCredentials)})
	if found, err := keys.GetWithContext(nil); err != nil || found.AccessKeyID == "" {
		return nil, fmt.Errorf("%s: there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or write them to ~/.aws/credentials", b.url(""))
	}
	secure := service.Scheme == "https"
	if b.transport, err = minio.DefaultTransport(secure); err != nil {
		return nil, err
	}
	b.transport.ResponseHeaderTimeout, b.transport.MaxIdleConnsPerHost = patience/2, 64
	// The retries are in try, where they also cover a body that breaks off.
	b.client.Client, err = minio.New(service.Host, &minio.Options{Creds: keys, Secure: secure, Region: b.region, Transport: b.transport, MaxRetries: 1})
	if err != nil {
		return nil, fmt.Errorf("--s3-endpoint: %w", err)
	}
	return b, nil
}

func (b *bucket) key(name string) string { return path.Join(b.folder, name) }
func (b *bucket) url(name string) string { return "s3://" + path.Join(b.name, b.key(name)) }

// try repeats a request that moves size bytes, for as long as that may help.
func (b *bucket) try(ctx context.Context, name string, size int64, request func(context.Context) error) error {
	for attempt, pause := 1, b.patience/200; ; attempt, pause = attempt+1, 4*pause {
		bounded, cancel := context.WithTimeout(ctx, b.patience+time.Duration(size/slowest)*time.Second)
		err := request(bounded)
		cancel()
		switch answer := minio.ToErrorResponse(err); {
		case err == nil:
			return nil
		case answer.Code == "NoSuchKey" || answer.Code == "InvalidRange":
			return fmt.Errorf("%s: %w: %w", b.url(name), kv.ErrDamaged, err)
		case answer.Code == "QuotaExceeded" || answer.StatusCode == http.StatusInsufficientStorage:
			return fmt.Errorf("%s: %w: %w", b.url(name), syscall.ENOSPC, err)
		case attempt == attempts || ctx.Err() != nil || answer.StatusCode == http.StatusForbidden || answer.StatusCode == http.StatusNotFound:
			return fmt.Errorf("%w: %s: %w", kv.ErrUnavailable, b.url(name), err)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

func (b *bucket) put(ctx context.Context, name string, data []byte) error {
	return b.try(ctx, name, int64(len(data)), func(ctx context.Context) error {
		// With the MD5, S3 refuses an object that was changed on its way.
		_, err := b.client.Client.PutObject(ctx, b.name, b.key(name), bytes.NewReader(data), int64(len(data)),
			minio.PutObjectOptions{DisableMultipart: true, SendContentMd5: true, DisableContentSha256: true})
		return err
	})
}

// get returns fewer bytes than asked for only if the object ends before them.
func (b *bucket) get(ctx context.Context, name string, start, length int64) (data []byte, err error) {
	var options minio.GetObjectOptions
	if length <= 0 {
		return []byte{}, nil
	} else if length > maxStage || options.SetRange(start, start+length-1) != nil {
		return nil, fmt.Errorf("a place in %s: %w", b.url(name), kv.ErrDamaged)
	}
	err = b.try(ctx, name, length, func(ctx context.Context) error {
		body, _, _, err := b.client.GetObject(ctx, b.name, b.key(name), options)
		if err != nil {
			return err
		}
		defer func() { _ = body.Close() }()
		buffer := bytes.NewBuffer(make([]byte, 0, min(length, longestRead)+bytes.MinRead))
		_, err = buffer.ReadFrom(io.LimitReader(body, length))
		data = buffer.Bytes()
		return err
	})
	return data, err
}

func (b *bucket) remove(ctx context.Context, name string) error {
	return b.try(ctx, name, 0, func(ctx context.Context) error {
		return b.client.RemoveObject(ctx, b.name, b.key(name), minio.RemoveObjectOptions{})
	})
}

// packs passes on the objects that are packs, a page at a time: their sizes by their ids.
func (b *bucket) packs(ctx context.Context, visit func(map[int64]int64) error) error {
	const page = 1000
	for after, count := "", page; count == page; {
		var (
			sizes map[int64]int64
			last  string
		)
		if err := b.try(ctx, packFolder, 0, func(ctx context.Context) error {
			sizes, count = map[int64]int64{}, 0
			for object := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.key(packFolder) + "/", StartAfter: after, MaxKeys: page, Recursive: true}) {
				if object.Err != nil {
					return object.Err
				} else if id, ok := parsePackName(strings.TrimPrefix(object.Key, b.folder+"/")); ok {
					sizes[id] = object.Size
				}
				if last, count = object.Key, count+1; count == page {
					break
				}
			}
			return ctx.Err()
		}); err != nil {
			return err
		} else if err := visit(sizes); err != nil {
			return err
		}
		after = last
	}
	return nil
}

func formatOf(id string) []byte { return fmt.Appendf(nil, "%s %d %s\n", magic, version, id) }

// claim starts the folder of a new store. Each has its own, so none collects another's packs.
func (b *bucket) claim(ctx context.Context, id string) error {
	given := b.url("")
	b.folder = path.Join(b.folder, id)
	err := b.put(ctx, formatObject, formatOf(id))
	if answer, _ := errors.AsType[minio.ErrorResponse](err); answer.Code == "NoSuchBucket" {
		if err = b.client.MakeBucket(ctx, b.name, minio.MakeBucketOptions{Region: b.region}); err == nil {
			err = b.put(ctx, formatObject, formatOf(id))
		}
	}
	return adviseOnBucket(given, err)
}

// recognise fails unless the bucket has the store's folder.
func (b *bucket) recognise(ctx context.Context, id string) error {
	given := b.url("")
	b.folder = path.Join(b.folder, id)
	format, err := b.get(ctx, formatObject, 0, int64(len(formatOf(id))))
	if answer, _ := errors.AsType[minio.ErrorResponse](err); answer.StatusCode == http.StatusNotFound || err == nil && !bytes.Equal(format, formatOf(id)) {
		return fmt.Errorf("%s: the content of this database is not there, for lack of %s; give the --blobs and --s3-endpoint that it was made with", given, b.key(formatObject))
	}
	return adviseOnBucket(given, err)
}

func adviseOnBucket(address string, err error) error {
	answer, answered := errors.AsType[minio.ErrorResponse](err)
	failed, unanswered := errors.AsType[*url.Error](err)
	switch {
	case err == nil:
		return nil
	case answered && answer.StatusCode == http.StatusForbidden:
		return fmt.Errorf("%s: S3 answers %s; check the credentials, their rights and AWS_REGION", address, answer.Code)
	case answered:
		return fmt.Errorf("%s: S3 answers %.80q; check --blobs and --s3-endpoint", address, answer.Code)
	case unanswered:
		err = failed.Err
	}
	return fmt.Errorf("%s: %w; check --s3-endpoint, and that the service is running", address, err)
}

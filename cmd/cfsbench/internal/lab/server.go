package lab

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/jackc/pgx/v5"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/services"
)

// Embedded is a new server with its default store, and no mount.
var Embedded = System{Name: "embedded", attach: func(s *Session) error {
	s.stored = func() (int64, error) {
		// Only a clean stop brings the index up to date.
		if err := s.server.Restart(); err != nil {
			return 0, err
		}
		return folderSize(s.server.Data)
	}
	return s.serveCaravanFS()
}}

// Shared is a new server on a new database and bucket, and no mount.
var Shared = System{Name: "PostgreSQL and S3", attach: func(s *Session) error {
	start := func() (*services.Services, error) { return services.Start(s.Lab.Cluster) }
	running, err := once(s.Lab, "services", start)
	if err != nil {
		return err
	}
	store, err := running.NewStore()
	if err != nil {
		return err
	}
	s.stored = func() (int64, error) { return storeSize(s.Lab.Cluster.Lifetime(), store) }
	if s.server, err = services.ServeOn(s.Lab.Cluster, store); err == nil {
		s.atEnd(s.server.Stop)
	}
	return err
}}

// storeSize leaves out PostgreSQL's write-ahead log.
func storeSize(ctx context.Context, store *services.Store) (size int64, err error) {
	conn, err := pgx.Connect(ctx, store.Meta)
	if err != nil {
		return 0, err
	}
	errDatabase := conn.QueryRow(ctx, "select pg_database_size(current_database())").Scan(&size)
	objects, errObjects := store.Objects()
	for _, object := range objects {
		size += object
	}
	return size, errors.Join(errDatabase, errObjects, conn.Close(ctx))
}

// Server returns CaravanFS's.
func (s *Session) Server() *rig.Server { return s.server }

// Stored returns the room that a server without a mount takes. It may end its connections.
func (s *Session) Stored() (int64, error) { return s.stored() }

func folderSize(dir string) (size int64, err error) {
	err = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			size += info.Size()
		}
		return err
	})
	return size, err
}

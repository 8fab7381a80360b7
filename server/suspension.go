package server

import (
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
	"github.com/caravanfs/caravanfs/server/internal/pgs3"
)

// The accounts find this out by a type assertion, which would fail silently.
var _ accounts.Witness = (*pgs3.Store)(nil)

// SuspendUsers suspends everyone but the user "admin", other administrators included.
// It is for a store that has been put back to a state in which revoked keys may work.
func (s *Server) SuspendUsers() error {
	err := s.registry.book.Update(func(c *accounts.Change, _ kv.Store) error { return c.SuspendAllBut(firstUser) })
	if errors.Is(err, accounts.ErrLastAdmin) {
		return fmt.Errorf("%q is no administrator, so no one could resume users; add --reset-admin-key", firstUser)
	} else if err == nil {
		s.logger.Info("users suspended", "except", firstUser, "by", "the server's operator")
	}
	return err
}

func suspendUsers(book *accounts.Book) error {
	return book.Update(func(c *accounts.Change, _ kv.Store) error {
		c.SuspendUsers()
		return nil
	})
}

// suspendIfRecovered is for the first start after a geoplex's recovery, which may have lost a revocation.
func (s *Server) suspendIfRecovered() error {
	site := s.store.site
	if site == nil {
		return nil
	}
	if putBack, err := site.PutBack(); !putBack || err != nil {
		return err
	}
	if err := suspendUsers(s.registry.book); err != nil {
		return err
	}
	s.logger.Warn("the site has been recovered, so all but administrators are suspended until cfs user resume")
	return site.ForgetPutBack()
}

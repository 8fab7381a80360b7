package accounts

// SuspendUsers suspends all but the administrators.
func (c *Change) SuspendUsers() { c.suspend(func(u User) bool { return !u.Administrator }) }

// SuspendAllBut suspends everyone but one administrator.
func (c *Change) SuspendAllBut(name string) error {
	if spared := c.users[name]; !spared.Administrator || spared.Suspended {
		return ErrLastAdmin
	}
	c.suspend(func(u User) bool { return u.Name != name })
	return nil
}

func (c *Change) suspend(match func(User) bool) {
	for _, user := range c.users {
		if match(user) && !user.Revoked {
			user.Suspended = true
			putUser(&c.Batch, user)
		}
	}
}

// Resume lets users in again, with the keys and rights that they have. It is no error if one was not suspended.
func (c *Change) Resume(names []string) error {
	for _, name := range names {
		user, err := c.activeUser(name)
		if err != nil {
			return err
		}
		user.Suspended = false
		putUser(&c.Batch, user)
	}
	return nil
}

// EndAsIn ends the users and keys that have ended in a later state of the same accounts.
// An administrator whose key has been replaced gets the new one, and so is not locked out.
func (c *Change) EndAsIn(later *Directory) {
	for public, key := range later.keys {
		earlier, known := c.keys[public]
		ends := known && !earlier.Ended && (key.Ended || !key.Until.IsZero())
		succeeds := !known && c.users[key.User].Administrator && later.users[key.User].Administrator
		if ends || succeeds {
			putKey(&c.Batch, key)
		}
	}
	for name, user := range c.users {
		if !user.Revoked && later.users[name].Revoked {
			c.revoke(name)
		}
	}
}

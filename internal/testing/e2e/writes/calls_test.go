package writes

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// A subject is a file under test, which is always open.
type subject struct {
	*shadow
	name string
	// limit is the most that it may grow to.
	limit   int
	file    *os.File
	mapping *mapping
	// stored says that the kernel may have pages of the mapping that the daemon has not been given.
	stored bool
	// atRisk says that stores were made which the server does not have yet.
	atRisk bool
	// appending says that the file only grows until it is next opened, as a log does.
	appending bool
}

func (s *subject) fd() int { return int(s.file.Fd()) }

// A call makes a system call, and brings the shadow up to date. It returns what was wrong with the result.
type call struct {
	name   string
	weight int
	// overwrites says that a file which is only appended to is spared the call.
	overwrites bool
	do         func(*run, *subject) error
}

var calls = []call{
	{"write", 20, false, (*run).write},
	{"read", 20, false, (*run).read},
	{"store", 12, true, (*run).store},
	{"load", 10, false, (*run).load},
	{"truncate", 4, true, (*run).truncate},
	{"punch", 6, true, (*run).punch},
	{"fallocate", 3, false, (*run).fallocate},
	{"copy", 8, false, (*run).copyRange},
	{"drop pages", 6, false, (*run).dropPages},
	{"unmap", 2, false, (*run).unmap},
	{"msync", 1, false, (*run).msync},
	{"fsync", 2, false, (*run).fsync},
	{"reopen", 2, false, (*run).reopen},
}

// offset chooses one below a limit, often at or near the edge of a page or a chunk.
func (r *run) offset(limit int) int {
	at := r.random.IntN(max(1, limit))
	at -= at % []int{1, 1, page, page, chunk}[r.random.IntN(5)]
	if r.random.IntN(8) == 0 {
		at += r.random.IntN(3) - 1
	}
	return max(0, min(at, limit-1))
}

// span chooses a range below a limit. Most are small, and a few cover several chunks.
func (r *run) span(limit int) (at, length int) {
	most := 3 * page
	switch n := r.random.IntN(100); {
	case n < 2:
		most = 5 * chunk
	case n < 15:
		most = chunk / 2
	case n < 30:
		most = 100
	}
	at = r.offset(limit)
	return at, min(cmp.Or(r.offset(most), page), limit-at)
}

// target chooses a range to write to.
func (r *run) target(s *subject) (at, length int) {
	at, length = r.span(s.limit)
	if s.appending || r.random.IntN(10) == 0 {
		at = len(s.data)
	}
	return at, min(length, s.limit-at)
}

func (r *run) newBytes(length int) []byte {
	data := make([]byte, length)
	// Even zeros are written to memory first, since the kernel splits a write where its source has no page yet.
	_, _ = r.source.Read(data)
	if r.random.IntN(20) == 0 {
		clear(data)
	}
	return data
}

func (r *run) write(s *subject) error {
	at, length := r.target(s)
	if s.stored && r.roomIsScarce() {
		// A refusal cannot take back a part of a last page that a mapping has changed too.
		length -= (at + length) % page
		if length < page {
			return nil
		}
	}
	data := r.newBytes(length)
	n, err := unix.Pwrite(s.fd(), data, int64(at))
	r.note("%#x+%#x = %d, %v", at, length, n, err)
	n = max(n, 0)
	if r.dying {
		s.mayHaveTruncated(max(len(s.data), at))
		s.mayHaveWritten(data, at)
	}
	s.write(data[:n], at)
	if n == length && err == nil {
		return nil
	}
	// A short write is a refusal of the rest.
	return r.refused(s, at, length, cmp.Or[error](err, unix.ENOSPC))
}

func (r *run) read(s *subject) error {
	at, length := r.span(len(s.data) + page)
	r.note("%#x+%#x", at, length)
	return r.verify(s, at, length)
}

// verify checks a file's size, and a range as far as it can be read.
func (r *run) verify(s *subject, at, length int) error {
	var st unix.Stat_t
	if err := unix.Fstat(s.fd(), &st); err != nil {
		return r.unless(err)
	}
	if int(st.Size) != len(s.data) && !r.dying {
		return fmt.Errorf("its size is %#x, want %#x", st.Size, len(s.data))
	}
	at = min(at, len(s.data))
	want := s.data[at:min(at+length, len(s.data))]
	got := make([]byte, len(want))
	n, err := s.file.ReadAt(got, int64(at))
	return cmp.Or(r.unless(err, r.unreadable()...), compare(got[:n], want[:n], at))
}

// refused checks that a call had a reason to fail, and that it changed nothing.
func (r *run) refused(s *subject, at, length int, err error, reasons ...unix.Errno) error {
	if r.roomIsScarce() {
		reasons = append(reasons, unix.ENOSPC)
	}
	if r.dying {
		// A part of a last page is taken back just after the answer, and asking for the size waits for that.
		return r.verify(s, at, 0)
	} else if err := r.unless(err, reasons...); err != nil {
		return err
	}
	r.counts["refusals"]++
	return r.verify(s, at, length)
}

func (r *run) ensureMapped(s *subject) (err error) {
	if s.mapping == nil {
		s.mapping, err = mapFile(s.file, s.limit)
	}
	return err
}

func (r *run) store(s *subject) error {
	if err := r.ensureMapped(s); err != nil {
		return r.unless(err)
	}
	at, length := r.span(len(s.data))
	data := r.newBytes(length)
	n, err := s.mapping.store(data, at)
	r.note("%#x+%#x = %d, %v", at, length, n, err)
	s.write(data[:n], at)
	s.stored, s.atRisk = true, true
	return r.unless(err, r.unreadable()...)
}

func (r *run) load(s *subject) error {
	if err := r.ensureMapped(s); err != nil {
		return r.unless(err)
	}
	at, length := r.span(len(s.data))
	got := make([]byte, length)
	n, err := s.mapping.load(got, at)
	r.note("%#x+%#x = %d, %v", at, length, n, err)
	return cmp.Or(r.unless(err, r.unreadable()...), compare(got[:n], s.data[at:at+n], at))
}

func (r *run) truncate(s *subject) error {
	// Most cuts take only the end, or a large file would be little but holes.
	size := max(r.offset(s.limit), len(s.data)-r.offset(s.limit/8))
	if r.random.IntN(30) == 0 {
		size = r.offset(len(s.data))
	}
	err := unix.Ftruncate(s.fd(), int64(size))
	r.note("%#x = %v", size, err)
	if err == nil {
		s.truncate(size)
		return nil
	}
	if r.dying {
		s.mayHaveTruncated(size)
	}
	return r.refused(s, size, page, err)
}

func (r *run) punch(s *subject) error {
	at, length := r.span(s.limit)
	modes := []uint32{
		unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE,
		unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE,
		unix.FALLOC_FL_ZERO_RANGE | unix.FALLOC_FL_KEEP_SIZE,
		unix.FALLOC_FL_ZERO_RANGE,
	}
	mode := modes[r.random.IntN(len(modes))]
	err := unix.Fallocate(s.fd(), mode, int64(at), int64(length))
	r.note("%#x+%#x, mode %#x = %v", at, length, mode, err)
	if mode&unix.FALLOC_FL_KEEP_SIZE != 0 {
		length = max(0, min(length, len(s.data)-at))
	}
	if err == nil {
		s.write(zeros[:length], at)
		return nil
	}
	if r.dying {
		s.mayHaveTruncated(max(len(s.data), at))
		s.mayHaveWritten(zeros[:length], at)
	}
	return r.refused(s, at, length, err)
}

func (r *run) fallocate(s *subject) error {
	at, length := r.span(s.limit)
	mode, size := uint32(0), max(len(s.data), at+length)
	if r.random.IntN(3) == 0 {
		mode, size = unix.FALLOC_FL_KEEP_SIZE, len(s.data)
	}
	err := unix.Fallocate(s.fd(), mode, int64(at), int64(length))
	r.note("%#x+%#x, mode %#x = %v", at, length, mode, err)
	if err == nil {
		s.grow(size)
		return nil
	}
	if r.dying {
		s.mayHaveTruncated(size)
	}
	return r.refused(s, at, length, err)
}

func (r *run) copyRange(s *subject) error {
	source := r.subjects[r.random.IntN(len(r.subjects))]
	from := r.offset(len(source.data))
	to, length := r.target(s)
	if !s.appending && r.random.IntN(6) == 0 {
		// Whole chunks can be shared.
		from, to, length = from-from%chunk, to-to%chunk, (1+r.random.IntN(3))*chunk+r.offset(page)
	}
	length = min(length, s.limit-to, len(source.data)-from)
	if source == s {
		length = min(length, max(from-to, to-from))
	}
	data := slices.Clone(source.data[from : from+length])
	n, err := unix.CopyFileRange(source.fd(), new(int64(from)), s.fd(), new(int64(to)), length, 0)
	r.note("%#x+%#x from %s at %#x = %d, %v", to, length, source.name, from, n, err)
	n = max(n, 0)
	if r.dying {
		s.mayHaveTruncated(max(len(s.data), to))
		s.mayHaveWritten(data, to)
	}
	s.write(data[:n], to)
	if n == length && err == nil {
		return nil
	}
	return r.refused(s, to, length, cmp.Or[error](err, unix.ENOSPC), r.unreadable()...)
}

// dropPages makes later reads ask the daemon, and starts the write-back of stores.
func (r *run) dropPages(s *subject) error {
	if s.mapping != nil {
		if err := unix.Madvise(s.mapping.memory, unix.MADV_DONTNEED); err != nil {
			return err
		}
	}
	return unix.Fadvise(s.fd(), 0, 0, unix.FADV_DONTNEED)
}

func (r *run) unmap(s *subject) (err error) {
	if s.mapping != nil {
		err = s.mapping.close()
		s.mapping = nil
	}
	return err
}

func (r *run) msync(s *subject) error {
	if err := r.ensureMapped(s); err != nil {
		return r.unless(err)
	}
	return r.saving(s, s.mapping.sync())
}

func (r *run) fsync(s *subject) error { return r.saving(s, unix.Fsync(s.fd())) }

// saving judges a call that saves the file. The writes were accepted, so only
// another program that has since taken the disk may stand in its way.
func (r *run) saving(s *subject, err error) error {
	r.note("= %v", err)
	if err == nil {
		s.saved()
		s.stored = false
		return nil
	}
	s.mayHaveSaved()
	if r.diskFull {
		return r.unless(err, unix.ENOSPC)
	}
	return r.unless(err)
}

func (r *run) reopen(s *subject) error {
	if r.dying {
		return nil
	}
	err := r.saving(s, r.close(s))
	return cmp.Or(r.open(s), err)
}

func (r *run) open(s *subject) (err error) {
	s.appending = r.random.IntN(5) == 0
	s.file, err = os.OpenFile(r.writer.Path(s.name), os.O_RDWR, 0)
	return err
}

func (r *run) close(s *subject) error {
	if s.file == nil {
		return nil
	}
	defer func() { s.file = nil }()
	return cmp.Or(r.unmap(s), s.file.Close())
}

package table

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/zeebo/xxh3"
	"google.golang.org/protobuf/proto"

	pb "warmside/gen/warmside/v1"
)

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

type vectorCase struct {
	Name, Namespace, Key, Expect string
	Now                          float64
	Uncounted                    bool
	Table, Stamps                [][2]any
	TableSize                    *int `json:"table_size"`
	StampsSize                   *int `json:"stamps_size"`
	Hit                          struct {
		Kind          Kind
		Value         hexBytes
		Version       uint64
		Tags          []string
		Number        int
		Seconds, Cost float64
	}
}

var vectors = sync.OnceValue(func() (v struct {
	Clock         map[string]string
	Table, Stamps hexBytes
	Cases         []vectorCase
}) {
	must(json.Unmarshal(value(os.ReadFile("../../../vectors/tables.json")), &v))
	return v
})

func must(err error) {
	if err != nil {
		panic(err)
	}
}

func value[T any](v T, err error) T {
	must(err)
	return v
}

func vectorClockID() (uint64, error) {
	return clockID([]byte(vectors().Clock["boot_id"]), []byte(vectors().Clock["timens_offsets"])), nil
}

func changed(data []byte, changes [][2]any, size *int) []byte {
	data = bytes.Clone(data)
	for _, change := range changes {
		copy(data[int(change[0].(float64)):], value(hex.DecodeString(change[1].(string))))
	}
	if size != nil {
		return data[:*size]
	}
	return data
}

// A fixture is a run folder, and a clock that the test moves.
type fixture struct {
	*testing.T
	folder string
	millis atomic.Int64
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{T: t, folder: t.TempDir()}
	f.millis.Store(1_000_000)
	f.publish(vectors().Table, vectors().Stamps)
	return f
}

func (f *fixture) path(name string) string { return filepath.Join(f.folder, name) }

// publish makes new files, as a sidecar does at its start.
func (f *fixture) publish(table, stamps []byte) {
	must(os.WriteFile(f.path("draft"), stamps, 0o600))
	must(os.Rename(f.path("draft"), f.path(stampsName)))
	must(os.WriteFile(f.path("draft"), table, 0o600))
	must(os.Rename(f.path("draft"), f.path(tableName)))
}

func (f *fixture) endLease() {
	file := value(os.OpenFile(f.path(tableName), os.O_WRONLY, 0))
	defer file.Close()
	value(file.WriteAt(make([]byte, 8), leaseOffset))
}

func (f *fixture) reader(namespace string) *Reader {
	r := NewReader(f.folder, namespace)
	r.now, r.clockID = func() float64 { return float64(f.millis.Load()) / 1000 }, vectorClockID
	f.Cleanup(r.Close)
	return r
}

func (f *fixture) wantHit(r *Reader, want bool) {
	f.Helper()
	if got, kind := r.Append(nil, "tagged", nil); (kind != 0) != want || (want && string(got) != "with tags") {
		f.Fatalf("got %q of kind %d, want a hit: %v", got, kind, want)
	}
}

// totals adds up a namespace's lanes in the file.
func (f *fixture) totals(namespace string) (sums [6]float64) {
	stamps := value(os.ReadFile(f.path(stampsName)))
	for lane := range slices.Chunk(stamps[lanesStart:entriesStart()], laneBytes) {
		if string(bytes.TrimRight(lane[:64], "\x00")) == namespace {
			for i := range sums {
				sums[i] += float(lane[64+8*i:])
			}
		}
	}
	return sums
}

func entriesStart() int { return lanesStart + laneBytes*int(le.Uint64(vectors().Table[56:])) }

func TestVectors(t *testing.T) {
	if len(vectors().Cases) == 0 {
		t.Fatal("no cases")
	}
	for _, c := range vectors().Cases {
		t.Run(c.Name, func(t *testing.T) {
			f, before := newFixture(t), changed(vectors().Stamps, c.Stamps, c.StampsSize)
			f.publish(changed(vectors().Table, c.Table, c.TableSize), before)
			r := f.reader(c.Namespace)
			r.now = func() float64 { return c.Now }
			var details Details
			got, kind := r.Append(nil, c.Key, &details)
			outcome := "hit"
			if r.mapping == nil {
				outcome = "unusable"
			} else if kind == 0 {
				outcome = "miss"
			}
			if outcome != c.Expect {
				t.Fatalf("got %s, want %s", outcome, c.Expect)
			}
			if outcome == "unusable" {
				return
			}
			var totals [6]float64
			stamps := before[entriesStart():]
			if outcome == "hit" {
				var entry pb.Entry
				must(proto.Unmarshal(details.Entry, &entry))
				if kind != c.Hit.Kind || !bytes.Equal(got, c.Hit.Value) || entry.Version != c.Hit.Version ||
					!slices.Equal(entry.Tags, c.Hit.Tags) || details.Seconds != c.Hit.Seconds || details.Cost != c.Hit.Cost {
					t.Errorf("got %x of kind %d with %v and %+v, want %+v", got, kind, &entry, details, c.Hit)
				}
				le.PutUint64(stamps[16*c.Hit.Number:], math.Float64bits(c.Now))
				le.PutUint64(stamps[16*c.Hit.Number+8:], math.Float64bits(1))
				if !c.Uncounted {
					totals = [6]float64{1, min(1, math.Ceil(c.Hit.Seconds)), c.Hit.Seconds, c.Hit.Cost}
				}
			}
			if after := value(os.ReadFile(f.path(stampsName)))[entriesStart():]; !bytes.Equal(after, stamps) {
				t.Errorf("the stamps are %x, want %x", after, stamps)
			}
			if got := f.totals(c.Namespace); got != totals {
				t.Errorf("the totals are %v, want %v", got, totals)
			}
		})
	}
}

func plainHits() (hits []vectorCase) {
	for _, c := range vectors().Cases {
		if c.Expect == "hit" && c.Namespace == "shop" && len(c.Table) == 0 {
			hits = append(hits, c)
		}
	}
	return hits
}

func TestDamageNeverGivesAWrongValue(t *testing.T) {
	random, hits, id := rand.New(rand.NewPCG(1, 2)), plainHits(), value(vectorClockID())
	var served, refused int
	for range 30_000 {
		data := bytes.Clone(vectors().Table)
		for range 1 + random.IntN(4) {
			at := random.IntN(len(data) - 8)
			switch random.IntN(4) {
			case 0:
				data[at] ^= 1 << random.IntN(8)
			case 1:
				le.PutUint32(data[at&^3:], uint32(random.IntN(80)))
			case 2:
				le.PutUint64(data[at&^7:], random.Uint64())
			case 3:
				copy(data[at&^63:], data[random.IntN(len(data))&^63:][:64])
			}
		}
		table, err := newTable(data, "shop", id)
		if err != nil {
			continue
		}
		for _, c := range hits {
			var buffer []byte
			var r record
			if !table.find([]byte("shop\x00"+c.Key), c.Now, &buffer, &r) {
				refused++
			} else if served++; r.kind != c.Hit.Kind || !bytes.Equal(r.value, c.Hit.Value) {
				t.Fatalf("%s: got %x of kind %d", c.Key, r.value, r.kind)
			}
		}
	}
	if served == 0 || refused == 0 {
		t.Errorf("%d served and %d refused, want some of each", served, refused)
	}
}

// With a right checksum, the damage reaches the record's own lengths and numbers.
func TestARecordWithARightChecksumIsNotTrusted(t *testing.T) {
	random, hits, id := rand.New(rand.NewPCG(3, 4)), plainHits(), value(vectorClockID())
	for range 30_000 {
		table := value(newTable(bytes.Clone(vectors().Table), "shop", id))
		name := []byte("shop\x00" + hits[random.IntN(len(hits))].Key)
		piece := table.data[unitBytes*table.probe(xxh3.HashSeed(name, table.seed)):]
		body := piece[pieceHeaderBytes:][:le.Uint32(piece)]
		body[16+random.IntN(min(32, len(body)-16))] = byte(random.IntN(256))
		le.PutUint64(piece[8:], xxh3.HashSeed(body, table.seed))
		var buffer []byte
		var r record
		if table.find(name, 1000, &buffer, &r) && (!bytes.Equal(r.name, name) || uint64(r.number) >= table.entries) {
			t.Fatalf("served %+v", r)
		}
	}
}

func TestASnapshotIsNotServed(t *testing.T) {
	data := append(make([]byte, recordHeaderBytes), "value"...)
	data[20] = recordHeaderBytes
	for kind, want := range map[byte]bool{byte(Bytes): true, 128: false} {
		if data[26] = kind; new(record).parse(data) != want {
			t.Errorf("kind %d: want %v", kind, want)
		}
	}
}

func TestANewTableIsFound(t *testing.T) {
	f := newFixture(t)
	r := f.reader("shop")
	f.wantHit(r, true)
	f.endLease()
	f.publish(vectors().Table, vectors().Stamps)
	f.wantHit(r, false) // It has looked a moment ago.
	f.millis.Add(51)
	f.wantHit(r, true)
}

func TestATruncatedFileIsAMiss(t *testing.T) {
	for _, name := range []string{tableName, stampsName} {
		f := newFixture(t)
		r := f.reader("shop")
		f.wantHit(r, true)
		must(os.Truncate(f.path(name), 0))
		f.millis.Add(51)
		f.wantHit(r, false)
		f.publish(vectors().Table, vectors().Stamps)
		f.millis.Add(51)
		f.wantHit(r, true)
	}
}

func TestCloseFreesTheLaneAndTheMemory(t *testing.T) {
	f := newFixture(t)
	var readers []*Reader
	for range (entriesStart() - lanesStart) / laneBytes {
		readers = append(readers, f.reader("shop"))
		f.wantHit(readers[len(readers)-1], true)
	}
	late := f.reader("shop")
	f.wantHit(late, true) // It has no lane, so this hit is not counted.
	for _, r := range readers {
		r.Close()
	}
	f.millis.Add(1001)
	f.wantHit(readers[0], false)
	f.wantHit(late, true)
	late.Close()
	if maps := value(os.ReadFile("/proc/self/maps")); strings.Contains(string(maps), f.folder) {
		t.Error("a file is still mapped")
	}
	if got := f.totals("shop")[0]; got != float64(len(readers)+1) {
		t.Errorf("%v hits, want %d", got, len(readers)+1)
	}
}

func TestConcurrentHitsAreAllCounted(t *testing.T) {
	f := newFixture(t)
	r := f.reader("shop")
	r.Append(nil, "absent", nil)
	var readers sync.WaitGroup
	for range 8 {
		readers.Go(func() {
			for range 5000 {
				r.Append(nil, "computed", nil)
			}
		})
	}
	readers.Wait()
	if got := f.totals("shop"); [4]float64(got[:]) != [4]float64{40_000, 40_000, 60_000, 10_000} || got[4] == 0 {
		t.Errorf("the totals are %v", got)
	}
}

func TestTablesAreSwappedUnderReaders(t *testing.T) {
	f := newFixture(t)
	r := f.reader("shop")
	var readers sync.WaitGroup
	var done atomic.Bool
	for range 4 {
		readers.Go(func() {
			for !done.Load() {
				if got, kind := r.Append(nil, "tagged", nil); kind != 0 && string(got) != "with tags" {
					t.Errorf("got %q", got)
				}
			}
		})
	}
	for range 15 {
		f.endLease()
		f.publish(vectors().Table, vectors().Stamps)
		f.millis.Add(51)
		for f.totals("shop")[0] == 0 {
		}
	}
	r.Close()
	done.Store(true)
	readers.Wait()
}

func TestAValueIsTheCallersOwn(t *testing.T) {
	r := newFixture(t).reader("shop")
	first, _ := r.Append([]byte("> "), "tagged", nil)
	second, _ := r.Append(nil, "computed", nil)
	r.Append(nil, "chained", nil)
	if string(first) != "> with tags" || string(second) != "costly" {
		t.Errorf("got %q and %q", first, second)
	}
}

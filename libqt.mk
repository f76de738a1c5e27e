# libqt: the C library without Python. `make install PREFIX=...` needs only a C compiler.
PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
CFLAGS ?= -O2 -g
NM ?= nm

LIBQT_CPU := $(patsubst hppa%,hppa,$(firstword $(subst -, ,$(shell $(CC) -dumpmachine))))
LIBQT_BUILD ?= build/libqt-$(LIBQT_CPU)
LIBQT_VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' pyproject.toml)
LIBQT_SONAME := libqt.so.0
LIBQT_HEADERS := $(filter-out %/qt_python.h,$(wildcard csrc/include/*.h))
LIBQT_SOURCES := csrc/arch/$(LIBQT_CPU).S \
	$(filter-out csrc/python/% csrc/hppa/%,$(wildcard csrc/*/*.c))
LIBQT_OBJECTS := $(LIBQT_SOURCES:csrc/%=$(LIBQT_BUILD)/%.o)

.PHONY: libqt install uninstall

libqt: $(LIBQT_BUILD)/libqt.a $(LIBQT_BUILD)/$(LIBQT_SONAME)

$(LIBQT_BUILD)/%.o: csrc/% $(wildcard csrc/*/*.h)
	@mkdir -p $(@D)
	$(CC) -std=c11 -fPIC -fno-semantic-interposition -pthread -Icsrc/include -Icsrc \
	  $(CPPFLAGS) $(CFLAGS) -c $< -o $@

$(LIBQT_BUILD)/libqt.a: $(LIBQT_OBJECTS)
	rm -f $@
	$(AR) rcs $@ $^

# The shared library exports what the public headers name, and nothing else.
$(LIBQT_BUILD)/exports.map: $(LIBQT_OBJECTS)
	@$(NM) -g --defined-only $^ | grep -qw qt_stack_alloc || \
	  { echo '$(NM) cannot read what $(CC) made: set NM and AR to match it' >&2; exit 1; }
	grep -ohE '\w+' $(LIBQT_HEADERS) >$@.words
	{ echo '{ global:'; $(NM) -g --defined-only $^ | awk 'NF == 3 { print $$3 }' | \
	  grep -Fxf $@.words | sed 's/$$/;/'; echo 'local: *; };'; } >$@

# With -z now, here and for its users, since binding a call lazily takes kilobytes of stack.
$(LIBQT_BUILD)/$(LIBQT_SONAME): $(LIBQT_BUILD)/exports.map
	$(CC) -shared -pthread $(CFLAGS) $(LDFLAGS) -Wl,-soname,$(LIBQT_SONAME) \
	  -Wl,--version-script=$< -Wl,--no-undefined,-z,now $(LIBQT_OBJECTS) -o $@

install: libqt
	install -d "$(DESTDIR)$(LIBDIR)/pkgconfig" "$(DESTDIR)$(INCLUDEDIR)/quickthreads"
	install -m 644 $(LIBQT_HEADERS) "$(DESTDIR)$(INCLUDEDIR)/quickthreads"
	install -m 644 $(LIBQT_BUILD)/libqt.a $(LIBQT_BUILD)/$(LIBQT_SONAME) "$(DESTDIR)$(LIBDIR)"
	ln -sf $(LIBQT_SONAME) "$(DESTDIR)$(LIBDIR)/libqt.so"
	printf '%s\n' "libdir=$$(realpath -ms "$(LIBDIR)" | sed 's/ /\\ /g')" \
	  "includedir=$$(realpath -ms "$(INCLUDEDIR)" | sed 's/ /\\ /g')" '' \
	  'Name: quickthreads' 'Description: Context switches, guarded stacks and lightweight threads' \
	  'Version: $(LIBQT_VERSION)' 'Cflags: -I$${includedir}/quickthreads' \
	  'Libs: -L$${libdir} -lqt -Wl,-z,now' 'Libs.private: -pthread' \
	  >"$(DESTDIR)$(LIBDIR)/pkgconfig/quickthreads.pc"

uninstall:
	rm -f $(foreach name,libqt.a libqt.so $(LIBQT_SONAME) pkgconfig/quickthreads.pc, \
	  "$(DESTDIR)$(LIBDIR)/$(name)")
	rm -rf "$(DESTDIR)$(INCLUDEDIR)/quickthreads"

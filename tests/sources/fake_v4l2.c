/* A V4L2 driver for tests, preloaded so that the real capture code talks to it.
 *
 * Any character device becomes a camera of 8 x 6 pixels, whose first byte is the device's minor number.
 * FAKE_V4L2_FORMATS lists its FOURCCs, the default first. While the file FAKE_V4L2_UNPLUGGED exists,
 * a read or a release hangs for ever. It runs at 50 frames a second, whatever it is asked for;
 * with FAKE_V4L2_PLAIN_FPS it grants only that rate for all formats but MJPEG.
 * FAKE_V4L2_PADDING adds bytes to each row and to the buffer's end. With FAKE_V4L2_DROP=N every Nth
 * frame is lost, and with FAKE_V4L2_UNCOUNTED the sequence number stays 0. FAKE_V4L2_FRAME is a file
 * whose bytes every frame has.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/videodev2.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum { WIDTH = 8, HEIGHT = 6, BUFFERS = 8 };
static int camera = -1;
static unsigned fourcc, sequence;
static unsigned char *buffers[BUFFERS];

static unsigned setting(const char *name) { return getenv(name) ? atoi(getenv(name)) : 0; }

static int is_planar(void) {
    return fourcc == V4L2_PIX_FMT_YUV420 || fourcc == V4L2_PIX_FMT_YVU420 || fourcc == V4L2_PIX_FMT_NV12;
}

static unsigned row_bytes(void) {
    unsigned size = fourcc == V4L2_PIX_FMT_GREY || is_planar() ? 1 : fourcc == V4L2_PIX_FMT_BGR24 ? 3 : 2;
    return WIDTH * size + setting("FAKE_V4L2_PADDING");
}

static unsigned frame_bytes(void) {
    return row_bytes() * HEIGHT * (is_planar() ? 3 : 2) / 2 + setting("FAKE_V4L2_PADDING");
}

static void hang_if_unplugged(void) {
    const char *flag = getenv("FAKE_V4L2_UNPLUGGED");
    if (flag && access(flag, F_OK) == 0)
        for (;;) pause();
}

static void set_format(struct v4l2_pix_format *pix, unsigned wanted) {
    const char *offered = getenv("FAKE_V4L2_FORMATS");
    memcpy(&fourcc, offered, 4);
    for (; *offered; offered += 4)
        if (memcmp(offered, &wanted, 4) == 0) fourcc = wanted;
    *pix = (struct v4l2_pix_format){WIDTH, HEIGHT, fourcc, V4L2_FIELD_NONE, row_bytes(), frame_bytes()};
}

static void next_frame(int fd, struct v4l2_buffer *buffer) {
    struct stat device;
    unsigned drop = setting("FAKE_V4L2_DROP");
    usleep(20000);
    hang_if_unplugged();
    fstat(fd, &device);
    if (drop && sequence % drop == drop - 1) {
        sequence++;
        usleep(20000);
    }
    buffer->sequence = setting("FAKE_V4L2_UNCOUNTED") ? 0 : sequence;
    buffer->index = sequence++ % BUFFERS;
    buffer->bytesused = frame_bytes();
    buffer->timestamp = (struct timeval){1000 + sequence / 50, sequence % 50 * 20000};
    for (unsigned at = 0; at < frame_bytes(); at++) buffers[buffer->index][at] = at;
    buffers[buffer->index][0] = minor(device.st_rdev);
    buffers[buffer->index][2] = sequence;
    FILE *given = getenv("FAKE_V4L2_FRAME") ? fopen(getenv("FAKE_V4L2_FRAME"), "rb") : NULL;
    if (given) {
        buffer->bytesused = fread(buffers[buffer->index], 1, 4096, given);
        fclose(given);
    }
}

int ioctl(int fd, unsigned long request, ...) {
    va_list rest;
    va_start(rest, request);
    void *data = va_arg(rest, void *);
    va_end(rest);
    if (_IOC_TYPE(request) != 'V')
        return ((int (*)(int, unsigned long, void *))dlsym(RTLD_NEXT, "ioctl"))(fd, request, data);
    struct v4l2_pix_format *pix = &((struct v4l2_format *)data)->fmt.pix;
    switch ((unsigned)request) {
    case VIDIOC_QUERYCAP:
        camera = fd;
        ((struct v4l2_capability *)data)->capabilities = V4L2_CAP_VIDEO_CAPTURE | V4L2_CAP_STREAMING;
        return 0;
    case VIDIOC_G_INPUT: *(int *)data = 0; return 0;
    case VIDIOC_G_FMT: set_format(pix, 0); return 0;
    case VIDIOC_S_FMT: set_format(pix, pix->pixelformat); return 0;
    case VIDIOC_G_PARM:
        ((struct v4l2_streamparm *)data)->parm.capture.timeperframe = (struct v4l2_fract){
            1, fourcc != V4L2_PIX_FMT_MJPEG && setting("FAKE_V4L2_PLAIN_FPS") ? setting("FAKE_V4L2_PLAIN_FPS") : 50};
        return 0;
    case VIDIOC_REQBUFS: ((struct v4l2_requestbuffers *)data)->count = BUFFERS; return 0;
    case VIDIOC_QUERYBUF:
        ((struct v4l2_buffer *)data)->length = 4096;
        ((struct v4l2_buffer *)data)->m.offset = ((struct v4l2_buffer *)data)->index * 4096;
        return 0;
    case VIDIOC_DQBUF: next_frame(fd, data); return 0;
    case VIDIOC_STREAMOFF: hang_if_unplugged(); camera = -1; return 0;
    case VIDIOC_S_INPUT: case VIDIOC_ENUMINPUT: case VIDIOC_QBUF: case VIDIOC_STREAMON: return 0;
    }
    errno = ENODATA;
    return -1;
}

void *mmap64(void *at, size_t size, int access, int flags, int fd, off64_t offset) {
    void *(*real)(void *, size_t, int, int, int, off64_t) = dlsym(RTLD_NEXT, "mmap64");
    struct stat device;
    if (fd < 0 || fd != camera || fstat(fd, &device) || !S_ISCHR(device.st_mode))
        return real(at, size, access, flags, fd, offset);
    return buffers[offset / 4096] = real(0, size, access, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}
